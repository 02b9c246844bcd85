"""A second volume inside the tank, and optionally a shell around that."""

import equinox as eqx
from jax import Array

from lumigrad.geometry.shapes import Shape, length
from lumigrad.optics.medium import Medium


class Shell(eqx.Module):
    thickness_m: Array = eqx.field(converter=length)
    medium: Medium


class Inner(eqx.Module):
    """It is concentric with the tank, and holds no sensor. Its media are differentiable."""

    shape: Shape
    medium: Medium
    shell: Shell | None = None

    @property
    def media(self) -> tuple[Medium, ...]:
        """From the centre outwards."""
        return (self.medium,) if self.shell is None else (self.medium, self.shell.medium)

    @property
    def outsets_m(self) -> tuple[Array | float, ...]:
        """How far outside the `shape` each of those ends."""
        return (0.0,) if self.shell is None else (0.0, self.shell.thickness_m)
