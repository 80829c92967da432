"""Learn a β for each step by gradient descent on held-out likelihood, against GP/EI in equal time.

    python -m experiments.learned_weights

The network has one jump, so it is best served by a low β there and a high one elsewhere. All
methods tune the same model on the same split, and are then scored on fresh rows. Watch the descent
with ``tensorboard --logdir runs/learned_weights``.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from skopt import gp_minimize
from skopt.callbacks import DeadlineStopper
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from ltgl_torch import ADMM, Problem, Result, Term, Variable
from ltgl_torch.data import make_change_point
from ltgl_torch.penalties import GaussianLoss, Laplacian, OffDiagonalL1

from ._config import write_table

ALPHA, LOWEST, HIGHEST = 0.03, np.log(0.01), np.log(1000)
SOLVER = ADMM(tol=1e-3, differentiable=True)


class Task:
    """Rows to learn from, to tune on and to test on, and the last solve as a warm start."""

    def __init__(self, size: int, length: int, seed: int) -> None:
        data = make_change_point(size, length, 5100, 0, random_state=seed)
        parts = torch.from_numpy(data.X).split([60, 40, 5000], 1)
        self.learning, self.tuning, self.test = (x.mT @ x / x.shape[1] for x in parts)
        assert data.change_time is not None
        self.jump = data.change_time - 1
        self.last: Result | None = None

    def loss(self, log_beta: Tensor, covariances: Tensor) -> Tensor:
        """Return minus the log-likelihood of a row, up to a constant."""
        theta = Variable("theta")
        problem = Problem(
            fit=Term(GaussianLoss(self.learning), theta),
            sparsity=Term(OffDiagonalL1(), theta, ALPHA),
            drift=Term(Laplacian(), theta.diff(), log_beta.exp()),
        )
        self.last = SOLVER.solve(problem, self.last)
        return GaussianLoss(covariances)(self.last["theta"]).mean() / 2


def descend(task: Task, steps: int, log_dir: Path) -> Tensor:
    """Return log β for each step, by Adam."""
    log_beta = torch.zeros(len(task.learning) - 1, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([log_beta], lr=0.3, betas=(0.7, 0.9))
    with SummaryWriter(str(log_dir)) as writer:
        for step in range(steps):
            optimizer.zero_grad()
            loss = task.loss(log_beta, task.tuning)
            loss.backward()
            optimizer.step()
            log_beta.data.clamp_(LOWEST, HIGHEST)
            writer.add_scalar("held_out_loss", loss.item(), step)
            for place, value in enumerate(log_beta.tolist()):
                writer.add_scalar(f"log_beta/{place:02d}", value, step)
    return log_beta.detach()


@torch.no_grad()
def by_gp(task: Task, count: int, seconds: float, seed: int) -> tuple[Tensor, int]:
    """Return one log β, or one for each step, and the number of trials."""

    def as_weights(point: list[float]) -> Tensor:
        return torch.tensor(point, dtype=torch.float64).expand(len(task.learning) - 1)

    found = gp_minimize(
        lambda point: float(task.loss(as_weights(point), task.tuning)),
        [(LOWEST, HIGHEST)] * count,
        x0=[0.0] * count,
        n_calls=1000,
        acq_func="EI",
        n_points=1000,
        n_restarts_optimizer=3,
        callback=DeadlineStopper(seconds),
        random_state=seed,
    )
    return as_weights(found.x), len(found.x_iters)


def main(argv: Sequence[str] | None = None) -> None:
    """Write and print the table."""
    parser = argparse.ArgumentParser(
        prog="python -m experiments.learned_weights", description=__doc__
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1000, 1010))
    parser.add_argument("--out", type=Path, default=Path("runs/learned_weights"))
    parser.add_argument("--quick", action="store_true", help="only check the script")
    args = parser.parse_args(argv)
    size, length, steps = (5, 4, 3) if args.quick else (20, 16, 30)
    rows = []
    descend(Task(5, 4, 0), 1, args.out / "warm_up")  # The first call loads libraries.
    for seed in args.seeds[:1] if args.quick else args.seeds:
        task, began = Task(size, length, seed), time.perf_counter()
        found = {
            "Adam, a β for each step": (descend(task, steps, args.out / f"seed_{seed}"), steps)
        }
        seconds = time.perf_counter() - began
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The objective has been evaluated")
            found["GP/EI, a β for each step"] = by_gp(task, length - 1, seconds, seed)
            found["GP/EI, one β"] = by_gp(task, 1, seconds, seed)
        with torch.no_grad():
            start = float(task.loss(torch.zeros(()), task.test))
            for method, (log_beta, solves) in found.items():
                gain = start - float(task.loss(log_beta, task.test))
                is_found = int(log_beta.argmin()) == task.jump and log_beta.std() > 0
                rows.append([method, seed, seconds, solves, gain, float(is_found)])
    columns = ["method", "seed", "seconds", "solves", "gain over β = 1", "lowest β at the jump"]
    table = pd.DataFrame(rows, columns=columns)
    write_table(table, args.out / "seeds")
    means = table.drop(columns="seed").groupby("method", sort=False).mean().reset_index()
    print(write_table(means, args.out / "learned_weights"))


if __name__ == "__main__":
    main()
