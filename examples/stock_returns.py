"""Twenty stocks through the financial crisis. The data come with ``pip install skfolio``."""

import numpy as np
from matplotlib import pyplot
from skfolio.datasets import load_sp500_dataset

import ltgl_torch
from ltgl_torch import report

# Prices follow trends, so the rows are daily log returns. Each quarter is one time.
returns = np.log(load_sp500_dataset()).diff().loc["2006":"2009"]
quarters = returns.index.to_period("Q")

model = ltgl_torch.AutoLTGL().fit(returns, quarters)
changes = ltgl_torch.detect_changes(model, returns, quarters, all_steps=True)
print(model.edges(quarters[-1]), *model.notes_, sep="\n")
print(changes.query("passed")[["time_to", "kind", "size", "p_value"]])

figure, (left, right) = pyplot.subplots(1, 2, figsize=(12, 4.4), layout="constrained")
report.plot_network(model, quarters[-1], ax=left)
report.plot_scale(model, ax=right)
figure.savefig("stock_returns.png", dpi=90)
report.write_report(model, "stocks.html", title="Twenty stocks, 2006 to 2009", changes=changes)
