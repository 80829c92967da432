"""An encoder learns, through the solver, to undo a mixing of the variables."""

import torch
from matplotlib import pyplot

from ltgl_torch import LTGLLayer
from ltgl_torch.data import make_change_point

series = [make_change_point(6, 3, 200, 1, random_state=seed) for seed in range(2)]
truth = torch.stack([torch.from_numpy(data.precision) for data in series])
mixed = torch.stack([torch.from_numpy(data.X) for data in series]) @ (torch.eye(6) + 0.2).double()

encoder = torch.nn.Linear(6, 6, bias=False)
torch.nn.init.eye_(encoder.weight)
layer = LTGLLayer(alpha=0.05, tau=0.3, beta=1.0, eta=1.0, psi="l1", tol=1e-3)
network = torch.nn.ModuleList([encoder, layer]).to(torch.float64)

# The layer's four weights are parameters too, and are learnt with the encoder.
optimizer, losses = torch.optim.Adam(network.parameters(), lr=0.02), []
for _ in range(15):
    rows = encoder(mixed)
    theta, latent = layer(rows.mT @ rows / 200)  # (series, times, d, d)
    loss = (theta - truth).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

print(f"The mean squared error fell from {losses[0]:.4f} to {losses[-1]:.4f}.")
figure, ax = pyplot.subplots(figsize=(6, 3), layout="constrained")
ax.plot(losses, marker="o")
ax.set(xlabel="Step of Adam", ylabel="Mean squared error of Θ", ylim=0)
figure.savefig("layer_in_a_network.png", dpi=90)
