"""In a real Jupyter kernel."""

import pytest
from jupyter_client.manager import KernelManager


class Notebook:
    def __init__(self, manager):
        self.manager, self.client = manager, manager.client()
        self.client.start_channels()
        self.client.wait_for_ready(120)

    def run(self, code, interrupt_at=None):
        """What the cell shows, and what it writes to stderr."""
        shown, errors = [], []

        def take(message):
            nonlocal interrupt_at
            kind, content = message["msg_type"], message["content"]
            if kind == "execute_result":
                shown.append(content["data"]["text/plain"])
            elif kind == "stream" and content["name"] == "stderr":
                errors.append(content["text"])
                if interrupt_at and interrupt_at in content["text"]:
                    interrupt_at = None
                    self.manager.interrupt_kernel()

        reply = self.client.execute_interactive(code, output_hook=take, timeout=120)["content"]
        assert reply["status"] == "ok", reply.get("traceback")
        return "".join(shown), "".join(errors)


@pytest.fixture(scope="module")
def notebook(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
            patch.setenv(name, str(tmp_path_factory.mktemp("jupyter")))
        manager = KernelManager()
        manager.start_kernel()
        try:
            opened = Notebook(manager)
            opened.run("import qgrad_jax as qg; bowl = lambda x: ((x - 0.5) ** 2).sum()")
            yield opened
            opened.client.stop_channels()
        finally:
            manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("host", [True, False])
def test_a_long_search_shows_a_bar_and_an_interrupt_keeps_its_best(notebook, host):
    cell = (
        f"qg.minimize(bowl, [3.0, 3.0], method=qg.QGradient(1, 1, 0.9), max_evals=2e9, host={host})"
    )
    shown, bar = notebook.run(cell, interrupt_at="evaluations")
    assert "best" in bar
    assert "The search was interrupted" in shown
    assert notebook.run("bool(_.fun < 12.5 and _.nfev > 1)")[0] == "True"


def test_a_quick_search_leaves_only_its_result(notebook):
    notebook.run(
        "from qgrad_jax._supervision import progress_bar as b; b._NOTEBOOK_DELAY_SECONDS = 99"
    )
    shown, bar = notebook.run("qg.minimize(bowl, [3.0, 3.0], target=1e-9, host=True)")
    notebook.run("b._NOTEBOOK_DELAY_SECONDS = 1")
    assert "x=[0.5 0.5]" in shown
    assert "status=TARGET" in shown
    assert not bar


def test_the_bar_does_not_wait_for_a_slow_start(notebook):
    cell = "import time; qg.minimize(lambda x: time.sleep(600), [3.0], host=True)"
    assert "status=INTERRUPTED" in notebook.run(cell, interrupt_at="starting")[0]
