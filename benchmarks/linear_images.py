"""pyEIT's one-step Gauss–Newton image of a round tank, cut into the challenge's classes."""

import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation
from pyeit import mesh as meshes
from pyeit.eit.interp2d import sim2pts
from pyeit.eit.jac import JAC
from pyeit.eit.protocol import PyEITProtocol

WEIGHTS = (1e-3, 1e-2, 1e-1, 1)  # of the regularization; its examples use the second
CUTS = (0.25, 0.35, 0.5)  # as shares of the image's peak


class LinearImages:
    """pyEIT takes pairs of point electrodes, so readings of other patterns are left out."""

    def __init__(self, electrodes, protocol, data, reference):
        centres = electrodes.centres()
        rim = centres / np.linalg.norm(centres, axis=1, keepdims=True)
        self.mesh = meshes.create(len(rim), h0=0.06, p_fix=rim)
        patterns = np.stack([protocol.drives, protocol.senses], axis=1)
        strong = np.abs(patterns) > 0.1 * np.abs(patterns).max(axis=2, keepdims=True)
        self.rows = np.flatnonzero((strong.sum(axis=2) == 2).all(axis=1) & np.isfinite(data))
        self.rows = self.rows[~(strong[self.rows, 0] & strong[self.rows, 1]).any(axis=1)]
        self.pairs = np.stack([patterns.argmax(axis=2), patterns.argmin(axis=2)], axis=2)[self.rows]
        self.currents = patterns[self.rows, 0].max(axis=1)
        drives, drive = np.unique(self.pairs[:, 0], axis=0, return_inverse=True)
        senses, sense = np.unique(self.pairs[:, 1], axis=0, return_inverse=True)
        every = np.broadcast_to(senses, (len(drives), *senses.shape))
        self.solver = JAC(self.mesh, PyEITProtocol(drives, every, np.ones(every.size // 2, bool)))
        jacobian, model = self.solver.fwd.compute_jac()
        used = drive.ravel() * len(senses) + sense.ravel()
        self.jacobian, measured = jacobian[used], reference[self.rows] / self.currents
        self.scale = model[used] @ measured / (measured @ measured)

    def inverse(self, weight):
        """As JAC.setup makes it, but for the readings that there are."""
        return self.solver._compute_h(self.jacobian, 0.5, weight, "kotre")

    def image(self, inverse, data, reference):
        return -inverse @ ((data - reference)[self.rows] / self.currents * self.scale)

    def labels(self, image, cut, pixels):
        points, cells = self.mesh.node[:, :2], self.mesh.element
        axis = (np.arange(pixels) + 0.5) * 2 / pixels - 1
        smooth = LinearTriInterpolator(
            Triangulation(*points.T, cells), sim2pts(self.mesh.node, cells, image)
        )
        values = smooth(*np.meshgrid(axis, -axis)).filled(0)
        return (np.abs(values) > cut * np.abs(values).max()) * (1 + (values > 0))
