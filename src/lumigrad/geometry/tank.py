"""A tank's shape, size and place as plain numbers, for setting up without JAX."""

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Tank:
    """A cylinder, sphere or box, or for the shape "strings" the open cylinder round an array."""

    shape: str
    half_size_m: np.ndarray
    """Along the tank's own x, y and z."""
    centre_m: np.ndarray = field(default_factory=lambda: np.zeros(3))
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))
    """Its rows are the tank's own x, y and z in the user's coordinates."""

    def local(self, position_m: np.ndarray) -> np.ndarray:
        """The user's (n, 3) positions in the tank's own frame."""
        return (position_m - self.centre_m) @ self.axes.T

    def face_depths_m(self, local_m: np.ndarray) -> np.ndarray:
        """How far inside each kind of face the (n, 3) points lie, as an array (n, kinds).

        A sphere has one kind of face, a cylinder has its barrel and its caps, and a box has a pair
        of faces across each of x, y and z.
        """
        if self.shape == "box":
            return self.half_size_m - np.abs(local_m)
        if self.shape == "sphere":
            return self.half_size_m[:1] - np.linalg.norm(local_m, axis=1, keepdims=True)
        x, y, z = local_m.T
        return self.half_size_m[1:] - np.column_stack([np.hypot(x, y), np.abs(z)])

    @property
    def face_of_axis(self) -> np.ndarray:
        """The kind of face that each of the tank's x, y and z axes passes through."""
        return np.array({"box": [0, 1, 2], "sphere": [0, 0, 0]}.get(self.shape, [0, 0, 1]))

    def grown(self, by_m: np.ndarray) -> "Tank":
        """The tank with each kind of face moved outward by its entry in `by_m`."""
        return replace(self, half_size_m=self.half_size_m + by_m[self.face_of_axis])

    def depth_m(self, local_m: np.ndarray) -> np.ndarray:
        """How far inside the nearest face each point lies. It is negative outside."""
        return self.face_depths_m(local_m).min(axis=1)

    def inward(self, local_m: np.ndarray) -> np.ndarray:
        """The inward unit normal of the face that is nearest to each point."""
        face = self.face_depths_m(local_m).argmin(axis=1)
        outward = local_m * (face[:, None] == self.face_of_axis)
        return -outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-12)

    def sizes(self) -> dict[str, float | list[float]]:
        """The tank's size, under the names that settings and shapes use."""
        x, y, z = self.half_size_m.tolist()
        if self.shape == "box":
            return {"size_m": [2 * x, 2 * y, 2 * z]}
        return {"radius_m": x} if self.shape == "sphere" else {"radius_m": x, "height_m": 2 * z}

    def area_m2(self) -> float:
        """The area of the wall."""
        x, y, z = self.half_size_m
        if self.shape == "box":
            return 8 * (x * y + y * z + z * x)
        return 4 * np.pi * x**2 if self.shape == "sphere" else 2 * np.pi * x * (x + 2 * z)
