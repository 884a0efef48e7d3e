"""Run whatever the paper's table and figures still lack, then write them."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.paper import figures, theorem
from dask_hhpf.paper.experiments import FULL, LABELS, OBSERVED, QUICK, Experiments, Plan, Result
from dask_hhpf.store.text import write_text

log = logging.getLogger("dask_hhpf")

_RESULTS = "paper-runs"


def reproduce(folder: Path, quick: bool, scheduler_arguments: Mapping[str, object]) -> str:
    return run_plan(folder, QUICK if quick else FULL, scheduler_arguments)


def run_plan(folder: Path, plan: Plan, scheduler_arguments: Mapping[str, object]) -> str:
    if not (folder / _RESULTS).is_dir() and (folder.is_file() or any(folder.glob("*"))):
        raise InputError(f"{folder} holds other files. Give --out a new or empty folder.")
    (folder / _RESULTS).mkdir(parents=True, exist_ok=True)
    experiments = Experiments(folder / _RESULTS / plan.name, plan, scheduler_arguments)
    cases = list(plan.cases())
    missing = [case for case in cases if not experiments.path(case).exists()]
    for number, case in enumerate(missing, len(cases) - len(missing) + 1):
        rmse = experiments.result(case).get("rmse", np.nan)
        description = (
            f"{LABELS[case.filter]}, N = {case.particles}, {case.observed}, seed {case.seed}"
        )
        log.info("%d/%d %s: RMSE %.2f", number, len(cases), description, rmse)
    tables = [_table(experiments, observed) for observed in OBSERVED]
    text = "\n\n".join([_caption(plan), *tables, _theorem(experiments)])
    write_text(folder / "table.md", text + "\n", overwrite=True)
    figures.draw_all(experiments, folder)
    return f"{text}\n\nThe table and the figures are in {folder}"


def _caption(plan: Plan) -> str:
    return (
        f"Each cell has the seconds for {plan.rows} rows (the fastest of {len(plan.seeds)} seeds) "
        f"and the RMSE after the first {plan.rows // 5} (mean ± standard deviation over the seeds)."
    )


def _table(experiments: Experiments, observed: str) -> str:
    cases = {(c.filter, c.particles) for c in experiments.plan.cases() if c.observed == observed}
    lines = [f"| N, {observed} observed | {' | '.join(LABELS.values())} |", "|---" * 5 + "|"]
    for particles in sorted({particles for _, particles in cases}):
        cells = (
            _cell(experiments.results(observed, name, particles))
            if (name, particles) in cases
            else ""
            for name in LABELS
        )
        lines.append(f"| {particles} | {' | '.join(cells)} |")
    return "\n".join(lines)


def _cell(results: list[Result]) -> str:
    finished = [result for result in results if result]
    if not finished:
        return "diverged"
    errors = [result["rmse"] for result in finished]
    cell = f"{min(result['seconds'] for result in finished):.1f} s, {np.mean(errors):.2f}"
    if len(errors) > 1:
        cell += f" ± {np.std(errors, ddof=1):.2f}"
    lost = len(results) - len(finished)
    return f"{cell} ({lost} diverged)" if lost else cell


def _theorem(experiments: Experiments) -> str:
    path = experiments.folder / "theorem.md"
    if not path.exists():
        rows = experiments.plan.rows // 2
        distances = theorem.distances(theorem.EPSILONS, rows, particles=2000, seed=1)
        slope = np.polyfit(np.log(theorem.EPSILONS), np.log(distances), 1)[0]
        lines = ["| ε | Distance to the exact filter | Distance / √ε |", "|---|---|---|"]
        for epsilon, distance in zip(theorem.EPSILONS, distances, strict=True):
            lines.append(f"| 1/{1 / epsilon:g} | {distance:.4f} | {distance / epsilon**0.5:.3f} |")
        lines.append(f"\nOn the linear two-scale model the distance falls as ε^{slope:.2f}.")
        write_text(path, "\n".join(lines), overwrite=True)
    return path.read_text(encoding="utf-8")
