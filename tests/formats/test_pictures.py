import numpy as np
import pytest
from PIL import Image, ImageFilter
from scipy import ndimage

from lemopt import InputError
from lemopt.errors import Caveat
from lemopt.formats.arrays import read_image

pytestmark = pytest.mark.filterwarnings("error::lemopt.errors.Caveat")

GREYS = np.uint8([[0] * 3, [128] * 3, [255] * 3])
COLOURS = np.uint8([[0, 0, 255], [255, 0, 0], [255] * 3])


def drawing(pixels=96):
    """A disc of phase 0 and a diamond of phase 1, in phase 2."""
    y, x = (np.mgrid[:pixels, :pixels] + 0.5) / pixels
    disc, diamond = np.hypot(x - 0.3, y - 0.35) < 0.2, abs(x - 0.7) + abs(y - 0.7) < 0.2
    return np.where(disc, 0, np.where(diamond, 1, 2))


def smooth(palette, resampling=Image.Resampling.BOX):
    return Image.fromarray(palette[drawing(384)]).resize((96, 96), resampling)


@pytest.fixture
def read(tmp_path):
    def saved_and_read(picture, count=3, name="a.png", **options):
        picture = Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture
        picture.save(tmp_path / name, **options)
        return read_image(tmp_path / name, count)

    return saved_and_read


def assert_within_a_pixel(labels, truth):
    assert labels.max() == truth.max()
    for phase in range(truth.max() + 1):
        assert ndimage.maximum_filter(truth == phase, 3)[labels == phase].all()
        assert np.sum(labels == phase) == pytest.approx(np.sum(truth == phase), rel=0.03)


@pytest.mark.parametrize(
    "palette",
    [
        np.uint8([0, 1, 2]),
        np.uint16([300, 301, 65535]),
        np.uint8([[0, 31, 0], [1, 0, 157], [255] * 3]),  # the first two have one grey level
        np.uint8([[0, 0, 0, 255], [255, 0, 0, 255], [0, 0, 0, 0]]),
        np.uint8([[0, 255], [255, 255], [255, 0]]),
        np.uint8([[0, 255], [0, 128], [0, 0]]),
        np.uint8([[0, 0], [9, 0], [99, 0]]),
    ],
)
def test_flat_colours_are_the_phases_darkest_first(palette, read):
    assert np.array_equal(read(palette[drawing()]), drawing())


def test_transparency_of_a_palette_and_over_hidden_colours(read):
    picture = Image.fromarray(np.uint8(drawing()))
    picture.putpalette([0, 0, 0, 200, 0, 0, 0, 0, 0])
    assert np.array_equal(read(picture, transparency=2), drawing())
    hidden = np.random.default_rng(0).integers(256, size=(96, 96), dtype=np.uint8)
    pixels = np.where(drawing() == 2, [hidden, 0 * hidden], [100 * drawing(), 0 * hidden + 255])
    assert np.array_equal(read(np.uint8(np.dstack(pixels))), drawing())


def test_a_white_mask_on_transparent_black_is_phase_1(read):
    mask = drawing() == 0
    with pytest.warns(Caveat, match="transparent part.*phase 0"):
        assert np.array_equal(read(np.uint8(np.dstack([255 * mask] * 4)), 2), mask)


def test_exif_rotation(read):
    exif = Image.Exif()
    exif[0x0112] = 6  # to be shown a quarter turn clockwise
    assert np.array_equal(read(GREYS[np.rot90(drawing()[:80])], exif=exif), drawing()[:80])


@pytest.mark.parametrize("palette", [GREYS, COLOURS], ids=["greys", "colours"])
def test_smooth_edges_and_noise_leave_no_halo(palette, read, tmp_path):
    for labels in (
        read(smooth(palette)),
        read(smooth(palette, Image.Resampling.LANCZOS)),
        read(smooth(palette).filter(ImageFilter.GaussianBlur(1))),
        read(palette[drawing()], name="a.jpg", quality=50),
        read(smooth(palette), name="a.jpg"),
        read(Image.open(tmp_path / "a.jpg")),
    ):
        assert_within_a_pixel(labels, drawing())


def test_smooth_edges_in_alpha_and_in_16_bits(read):
    clear = np.uint8([[0, 0, 0, 255], [255, 0, 0, 255], [0, 0, 0, 0]])
    assert_within_a_pixel(read(smooth(clear)), drawing())
    assert_within_a_pixel(read(np.uint16(smooth(GREYS))[..., 0] * 200), drawing())


def test_thin_lines_survive_beside_smooth_edges(read):
    pixels = np.array(smooth(np.uint8([0, 255, 255])))
    pixels[80, 5:90], pixels[5:70, 85] = 128, 0
    labels = read(pixels)
    assert np.array_equal(np.argwhere(labels == 1), [[80, column] for column in range(5, 90)])
    assert not labels[5:70, 85].any()
    with pytest.raises(InputError, match="more colours than the case's 2 phases"):
        read(pixels, 2)


def test_too_many_regions_are_refused(read):
    ramp = np.tile(np.arange(256, dtype=np.uint8), (64, 1))
    noise = np.random.default_rng(0).integers(256, size=(64, 64, 3), dtype=np.uint8)
    for picture, count, name in (
        (np.uint8([0, 1, 255])[drawing()], 2, "a.png"),
        (smooth(GREYS), 2, "a.png"),
        (smooth(COLOURS), 2, "a.jpg"),
        (ramp, 2, "a.png"),
        (ramp, 12, "a.png"),
        (noise, 3, "a.png"),
    ):
        with pytest.raises(InputError, match="more colours than.*one flat colour"):
            read(picture, count, name)


def test_a_phase_that_may_have_been_lost_is_reported(read):
    with pytest.warns(Caveat, match="only 3 flat colours"):
        read(smooth(GREYS), 4)
    with pytest.warns(Caveat, match="thin band"):
        read(np.tile(np.uint8([0] * 9 + [128] + [255] * 9), (20, 1)), 2)
