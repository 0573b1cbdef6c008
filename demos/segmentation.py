"""Divide a grey or colour picture into phases of unknown levels: segmentation.py PICTURE PHASES"""

import sys

import firedrake as fd
import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.cluster.vq import kmeans, vq

import lemopt

path, count = sys.argv[1], int(sys.argv[2])
pixels = np.asarray(Image.open(path).convert("RGB"), dtype=float)
height, width, _ = pixels.shape
mesh = fd.RectangleMesh(width, height, width, height)
noise = max(1.05 * np.median(abs(np.diff(pixels, axis=1))), 8)  # from neighbours' differences
picture = lemopt.picture_field(mesh, pixels / noise)


def mean_square(phases):
    """Of the residuals, if each phase has one colour: the mean of the picture within it."""
    total = fd.assemble(picture**2 * fd.dx)
    for chi, volume in zip(phases.fractions, phases.volumes()):
        total -= sum(fd.assemble(chi * colour * fd.dx) ** 2 for colour in picture) / (volume + 1e-9)
    return total / pixels.size


# Each pixel starts in the phase whose colour most of its neighbours are nearest to.
colours = kmeans(ndimage.median_filter(pixels, (5, 5, 1)).reshape(-1, 3), count, rng=0)[0]
nearest = vq(pixels.reshape(-1, 3), colours)[0].reshape(height, width)
votes = [ndimage.gaussian_filter(1.0 * (nearest == phase), 2) for phase in range(count)]
start = lemopt.Envelope.from_image(mesh, np.argmax(votes, axis=0))
misfit = lemopt.Misfit(mean_square, noise=1, readings=width * height)
optimizer = lemopt.LBFGS(width * height / 3 * misfit + lemopt.Perimeter(), start, tolerance=1e-3)
lemopt.run(optimizer, "results/segmentation")
print("Outlines:", [len(lemopt.outlines(optimizer.phases, phase)) for phase in range(count)])
