import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from torch_ch import CHInpaint, damage

RANDOM = [
    (damage.random_rows, 8),
    (damage.random_pixels, 0.3),
    (damage.box, 13),
    (damage.scratches, 2),
]


@pytest.mark.parametrize(("generator", "amount"), RANDOM)
def test_a_mask_depends_on_seed_and_index_alone(generator, amount):
    masks = generator((9, 28, 30), amount, seed=4)
    assert torch.equal(masks[[7, 2]], generator((2, 28, 30), amount, seed=4, index=[7, 2]))
    assert torch.equal(masks[5:], generator((4, 28, 30), amount, seed=4, index=5))
    assert not torch.equal(masks[1:], generator((8, 28, 30), amount, seed=5))
    assert not torch.equal(masks[0], masks[1])


def test_amounts_are_exact_and_places_uniform():
    rows = damage.random_rows((4000, 28, 5), 7, seed=0)
    assert (rows.sum((1, 2)) == 35).all() and torch.equal(rows.any(2), rows.all(2))
    assert (rows.float().mean(0) - 0.25).abs().max() < 0.03
    assert (damage.random_pixels((50, 28, 28), 0.96, seed=0).sum((1, 2)) == 753).all()
    boxes = damage.box((500, 28, 28), (13, 4), seed=0)
    assert (boxes.sum((1, 2)) == 52).all() and boxes.any(0).all()


def test_the_seeded_stream_does_not_change():
    assert damage.random_rows((28, 1), 4, seed=0).nonzero()[:, 0].tolist() == [0, 13, 16, 19]


def test_stripes():
    def lines(pattern, axis):
        return damage.stripes((28, 28), pattern).all(axis).nonzero().flatten().tolist()

    assert lines("A", 1) == [1, 2, 6, 7, 11, 12, 16, 17, 21, 22, 26, 27]
    assert (lines("B", 1), lines("C", 1)) == ([12, 13, 14, 15], [12, 13, 14, 15, 16])
    assert lines("D", 0) == [13, 14]


def test_a_scratch_has_its_width():
    thin, wide = (damage.scratches((20, 400, 400), 1, w, seed=0).sum() for w in (3, 9))
    assert wide / thin == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("generator", "amount"),
    [(damage.random_rows, 29), (damage.random_pixels, 30), (damage.box, 29), (damage.stripes, "E")],
)
def test_impossible_damage_is_refused(generator, amount):
    with pytest.raises(ValueError, match="must be"):
        generator((28, 28), amount)


def test_the_transform_feeds_the_layer():
    transform = v2.Compose([damage.RandomDamage(damage.box, 5)])
    image, label = transform(tv_tensors.Image(torch.rand(4, 3, 12, 12)), torch.arange(4))
    assert isinstance(image, tv_tensors.Image) and label.tolist() == [0, 1, 2, 3]
    assert (image.isnan().all(1).sum((1, 2)) == 25).all()
    assert CHInpaint()(image).isfinite().all()
    with pytest.raises(TypeError, match="ToDtype"):
        transform(torch.zeros(3, 12, 12, dtype=torch.uint8))
