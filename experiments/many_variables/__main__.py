"""Prints the costs reached at equal evaluations, and the time for each evaluation."""

import hashlib
import json
import statistics
from functools import partial
from pathlib import Path

import click

import qgrad_jax as qg
from experiments.common import CACHE, describe_machine, show, side_by_side
from experiments.intervals import median_interval
from experiments.many_variables import peers, tasks
from experiments.many_variables.peers import PEERS
from experiments.many_variables.tasks import TASKS, Task
from experiments.trials import seeds

SEEDS = seeds()
PARTS = ("peers", "quality", "time")
_TIMED_SHARE_OF_BUDGET = 0.25


def ours(task: Task, seed: int) -> float:
    start, instance = task.instance(seed)
    options = {"max_evals": task.budget, "key": seed, "progress": False}
    return float(qg.minimize(task.cost, start, args=(instance,), **options).fun)


def theirs(peer: str, task: Task, step_size: float, seed: int) -> float:
    return float(peers.search(peer, task.cost, task.budget)(*task.instance(seed), step_size, seed))


def peer_costs(peer: str, title: str) -> tuple[list[float], float]:
    """With the step size that does best on other seeds. It is kept until the set-up changes."""
    others = range(4 if "Pendulum" in title else 1)  # There, some runs stick in a poor minimum.
    task, sources = TASKS[title], (Path(module.__file__).read_text() for module in (peers, tasks))
    name = hashlib.sha256(repr((peer, title, SEEDS, others, *sources)).encode()).hexdigest()[:16]
    path = CACHE / "many_variables" / f"{name}.json"
    if not path.exists():
        step_size = min(
            task.step_sizes, key=lambda size: sum(theirs(peer, task, size, s) for s in others)
        )
        costs = [theirs(peer, task, step_size, seed) for seed in SEEDS]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([costs, step_size]))
    return tuple(json.loads(path.read_text()))


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _cell(costs: list[float]) -> str:
    low, high = map(_figure, median_interval(costs))
    return f"{_figure(statistics.median(costs))} ({low} to {high})"


def quality(title: str) -> list[str]:
    costs = [ours(TASKS[title], seed) for seed in SEEDS]
    others = [peer_costs(peer, title) for peer in PEERS]
    best = min(statistics.median(own) for own, _ in others)
    cells = (f"{_cell(own)} at {step_size}" for own, step_size in others)
    return [title, _cell(costs), *cells, f"{statistics.median(costs) / best:.2g}"]


def timing(title: str) -> list[str]:
    task = TASKS[title]._replace(budget=int(_TIMED_SHARE_OF_BUDGET * TASKS[title].budget))
    contenders = {"Auto": partial(ours, task, 0)}
    contenders |= {peer: partial(theirs, peer, task, 0.3, 0) for peer in PEERS}
    times = [t.warm / task.budget * 1e6 for t in side_by_side(contenders, repeats=7).values()]
    return [title, *map(_figure, times), f"{times[0] / min(times[1:]):.2f}"]


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
def main(parts: tuple[str, ...]) -> None:
    """Measure PARTS, or all of them. Run nothing else during `time`."""
    print(describe_machine())
    if "peers" in (parts or PARTS):
        for title in TASKS:
            print(title, *(peer_costs(peer, title) for peer in PEERS), flush=True)
    if "quality" in (parts or PARTS):
        headers = ["", "Auto", *PEERS, "Auto / best"]
        show("Median cost (its range), and a peer's step size", headers, [*map(quality, TASKS)])
    if "time" in (parts or PARTS):
        rows = [timing(title) for title in TASKS if "zeros" not in title]
        show("Microseconds for each evaluation, warm", ["", "Auto", *PEERS, "Auto / best"], rows)


if __name__ == "__main__":
    main()
