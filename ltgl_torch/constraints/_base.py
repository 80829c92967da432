"""Variables and the algebra of linear expressions in them."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, cast

import torch
from torch import Tensor, nn

from ._sparse import Sparse, indices

_PROBE_COLUMNS = 256


class Constraint(nn.Module):
    """A linear map that mixes variables and times, and treats all matrix entries alike.

    To write one, subclass this and define `forward` on a stack. Calling it on a `Variable`
    gives an expression for a `Term`; expressions can be added, subtracted and scaled.
    """

    def forward(self, x: Any) -> Tensor:
        """Apply the map.

        Parameters
        ----------
        x : Tensor of shape (T, ...)
            For an expression, a mapping from each variable's name to such a tensor.

        Returns
        -------
        Tensor of shape (k, ...)
        """
        raise NotImplementedError(f"{type(self).__name__} lacks forward(x), its linear map.")

    def __call__(self, x: Any) -> Any:
        return _Applied(self, x) if isinstance(x, Constraint) else super().__call__(x)

    def __add__(self, other: "Constraint") -> "Constraint":
        return _Sum([self, other], [1.0, 1.0]) if isinstance(other, Constraint) else NotImplemented

    def __sub__(self, other: "Constraint") -> "Constraint":
        return _Sum([self, other], [1.0, -1.0]) if isinstance(other, Constraint) else NotImplemented

    def __mul__(self, factor: float) -> "Constraint":
        return _Sum([self], [float(factor)]) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> "Constraint":
        return self * -1.0

    def diff(
        self, order: int = 1, *, lag: int = 1, periodic: bool = False, times: Any = None
    ) -> "Constraint":
        """Return the differences of this expression over time. See `Difference`."""
        from ._temporal import Difference

        return Difference(order, lag=lag, periodic=periodic, times=times)(self)

    def _item_weights(self) -> Tensor | None:
        """Return what each output's penalty is multiplied by, if not 1."""
        return None

    def _blocks(self, length: int) -> dict[str, Sparse]:
        """Return an expression's matrix over time, for each variable in it."""
        name = type(self).__name__
        raise ValueError(f"{name} is not applied to a variable. Write {name}(...)(variable).")

    def _matrix(self, length: int) -> Sparse:
        """Return this map's matrix, by applying it to the columns of the identity."""
        held = next((b for b in self.buffers() if b.is_floating_point()), None)
        like = torch.empty(0, dtype=torch.float64, device="cpu") if held is None else held
        parts = []
        for columns in indices(length).split(_PROBE_COLUMNS):
            probe = (indices(length)[:, None] == columns)[..., None].to(like)
            image = self._probe(probe)
            rows, places = image.nonzero(as_tuple=True)
            parts.append((rows, columns[places], image[rows, places]))
        rows, columns, values = map(torch.cat, zip(*parts, strict=True))
        matrix = Sparse.summing(rows, columns, values, (len(image), length))
        # Any map that is not linear, or mixes entries, gives something else on mixed signs.
        signs = indices(4 * length).double().sin().view(length, 4)
        expected = signs.new_zeros(len(image), 4)
        expected.index_add_(0, rows, values[:, None] * signs[columns])
        actual = self._probe(signs.view(length, 2, 2).to(like))
        if not torch.allclose(actual, expected, atol=1e-4 * float(values.abs().sum() / length)):
            raise ValueError(f"{type(self).__name__} must be linear and mix only the time axis.")
        return matrix

    def _probe(self, x: Tensor) -> Tensor:
        image = self(x)
        if image.shape[1:] != x.shape[1:]:
            raise ValueError(
                f"{type(self).__name__} must map (T, ...) to (k, ...), but turned "
                f"{tuple(x.shape)} into {tuple(image.shape)}."
            )
        return image.detach().flatten(1).to("cpu", torch.float64)


class Variable(Constraint):
    """An unknown stack of symmetric matrices, and the identity map on it.

    Parameters
    ----------
    name : str
        Variables with the same name are the same unknown.
    shape : (T, d, d), optional
        Needed only if no penalty of the problem holds data of that shape.
    """

    def __init__(self, name: str, shape: Sequence[int] | None = None) -> None:
        super().__init__()
        self.name = name
        self.shape = None if shape is None else tuple(shape)

    def forward(self, x: Mapping[str, Tensor]) -> Tensor:
        """Look this variable up by name."""
        return x[self.name]

    def _blocks(self, length: int) -> dict[str, Sparse]:
        return {self.name: Sparse.identity(length)}

    def __repr__(self) -> str:
        return self.name


class _Applied(Constraint):
    def __init__(self, mapping: Constraint, operand: Constraint) -> None:
        super().__init__()
        _refuse_item_weights(operand)
        self.mapping, self.operand = mapping, operand

    def forward(self, x: Mapping[str, Tensor]) -> Tensor:
        return self.mapping(self.operand(x))

    def _item_weights(self) -> Tensor | None:
        return self.mapping._item_weights()

    def _blocks(self, length: int) -> dict[str, Sparse]:
        inner = self.operand._blocks(length)
        matrix = self.mapping._matrix(next(iter(inner.values())).shape[0])
        return {name: matrix @ block for name, block in inner.items()}

    def __repr__(self) -> str:
        return f"{self.mapping!r}({self.operand!r})"


class _Sum(Constraint):
    def __init__(self, parts: list[Constraint], factors: list[float]) -> None:
        super().__init__()
        for part in parts:
            _refuse_item_weights(part)
        self.parts, self.factors = nn.ModuleList(parts), factors

    def forward(self, x: Mapping[str, Tensor]) -> Tensor:
        total = self.factors[0] * self.parts[0](x)
        for part, factor in zip(self.parts[1:], self.factors[1:], strict=True):
            total.add_(part(x), alpha=factor)
        return total

    def _blocks(self, length: int) -> dict[str, Sparse]:
        total: dict[str, Sparse] = {}
        for part, factor in zip(self.parts, self.factors, strict=True):
            for name, block in cast(Constraint, part)._blocks(length).items():
                if any(block.shape != other.shape for other in total.values()):
                    raise ValueError(f"The parts of {self!r} have different lengths in time.")
                scaled = block.scaled(factor)
                total[name] = total[name] + scaled if name in total else scaled
        return total

    def __repr__(self) -> str:
        words = []
        for part, factor in zip(self.parts, self.factors, strict=True):
            text = f"({part!r})" if isinstance(part, _Sum) else repr(part)
            words += ["-" if factor < 0 else "+", f"{abs(factor):g} * " * (abs(factor) != 1) + text]
        return " ".join(words).removeprefix("+ ")


def _refuse_item_weights(part: Constraint) -> None:
    if part._item_weights() is not None:
        raise ValueError(f"{part!r} weights a penalty, so it must be the last map applied.")
