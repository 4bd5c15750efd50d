"""What a notebook shows for a study."""

from torchmivor._engine.dispatcher import Dispatcher
from torchmivor._views.findings import Findings
from torchmivor._views.pages import render


def html(dispatcher: Dispatcher) -> str:
    dispatcher.log.refresh()
    return render("summary.html", findings=Findings(dispatcher))
