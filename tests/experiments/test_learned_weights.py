import pandas as pd
import torch

from experiments import learned_weights


def test_the_script_runs_and_logs(tmp_path, capsys):
    learned_weights.main(["--quick", "--out", str(tmp_path)])
    assert len(pd.read_csv(tmp_path / "seeds.csv")) == 3 and "GP/EI" in capsys.readouterr().out
    assert list((tmp_path / "seed_1000").glob("events.out.tfevents.*"))


def test_descent_lowers_the_held_out_loss(tmp_path):
    task = learned_weights.Task(8, 6, 0)
    log_beta = learned_weights.descend(task, 8, tmp_path)
    assert task.loss(log_beta, task.tuning) < task.loss(torch.zeros(()), task.tuning) - 0.01
