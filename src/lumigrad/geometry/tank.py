"""A tank's shape, size and place as plain numbers, for setting up without JAX."""

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Tank:
    shape: str
    half_size_m: np.ndarray
    """Along the tank's own x, y and z."""
    centre_m: np.ndarray = field(default_factory=lambda: np.zeros(3))
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))
    """Rows: the tank's own x, y and z in the user's coordinates."""

    def local(self, position_m: np.ndarray) -> np.ndarray:
        return (position_m - self.centre_m) @ self.axes.T

    def face_depths_m(self, local_m: np.ndarray) -> np.ndarray:
        """How far inside each kind of face the points lie: the one of a sphere, barrel and caps, or
        x, y and z.
        """
        if self.shape == "box":
            return self.half_size_m - np.abs(local_m)
        if self.shape == "sphere":
            return self.half_size_m[:1] - np.linalg.norm(local_m, axis=1, keepdims=True)
        return self.half_size_m[1:] - np.stack(
            [np.hypot(local_m[:, 0], local_m[:, 1]), np.abs(local_m[:, 2])], axis=1
        )

    def grown(self, by_m: np.ndarray) -> "Tank":
        """With each kind of face moved outward."""
        face_of_axis = {"box": [0, 1, 2], "sphere": [0, 0, 0]}.get(self.shape, [0, 0, 1])
        return replace(self, half_size_m=self.half_size_m + by_m[face_of_axis])

    def depth_m(self, local_m: np.ndarray) -> np.ndarray:
        return self.face_depths_m(local_m).min(axis=1)

    def inward(self, local_m: np.ndarray) -> np.ndarray:
        """The unit normal of the nearest face."""
        face = self.face_depths_m(local_m).argmin(axis=1)
        spans = {"box": np.eye(3), "sphere": np.ones((1, 3))}.get(
            self.shape, np.array([[1, 1, 0], [0, 0, 1]])
        )
        outward = local_m * spans[face]
        return -outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-12)

    def sizes(self) -> dict[str, float | list[float]]:
        """Under the names that settings and shapes use."""
        x, y, z = self.half_size_m.tolist()
        if self.shape == "box":
            return {"size_m": [2 * x, 2 * y, 2 * z]}
        return {"radius_m": x} if self.shape == "sphere" else {"radius_m": x, "height_m": 2 * z}
