"""A classifier, with or without a filter in front."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn
from typing_extensions import Self

from .._core.options import count, number
from .._mlp import MLP
from .._module import CHInpaint
from . import _networks, _scales
from ._datamodule import ImageDataModule, data_state
from ._fills import is_learned, make_fill, without_modules
from ._guess import GuessNetwork
from ._lightning_private import NO_INSTANTIATOR
from ._loader import Batch
from ._schedule import adam

_FORMAT_KEY, _FORMAT_VERSION = "torch_ch_format_version", 5
_SCALE_KEY, _FRAMING_KEY = "torch_ch_mean_and_std", "torch_ch_channel_order_and_framing"
# While a model is built for a checkpoint: whether the file, and not the user, names its classifier.
_file_names_it: ContextVar[bool | None] = ContextVar("file_names_it", default=None)


@contextlib.contextmanager
def for_a_checkpoint(*, names_classifier: bool) -> Iterator[None]:
    token = _file_names_it.set(names_classifier)
    try:
        yield
    finally:
        _file_names_it.reset(token)


class ImageClassifier(LightningModule):
    """A Lightning module that holds a classifier, with or without a fill in front of it.

    Args:
        filter: The fill, as a dict of the options of `CHInpaint` or as a name: none, default, a
            preset, telea, navier_stokes or biharmonic. Without a fill, damaged pixels are grey.
            In the dict, `potential` may also be "learned", which starts as the double well.
        train_through_filter: Whether the fill is used in training too. Otherwise it is used only in
            evaluation, as in the paper.
        guess_width: The number of channels in a small network that predicts where the fill starts,
            or 0 for no such network. Without a filter, its prediction is the fill.
        reconstruction_weight: The weight of the restored image's mean squared error in the loss.
        learning_rate: The learning rate of Adam.
        one_cycle: Whether to warm up to `learning_rate` and then anneal from it.
        classifier: A module that takes (N, C, H, W) to logits, or its class_path and init_args.
            The default is the paper's MLP, for 28 x 28 grey images.
        frozen: Whether the classifier keeps its weights and stays in evaluation mode.
        mean: The classifier gets (image - mean) / std, of the image in [0, 1]. Give one value, or
            one for each channel. The default is a torchvision, timm or transformers model's own,
            and else 0.
        std: The divisor in that formula. The default is the model's own, and else 1.
    """

    # What an object that was pickled without these has.
    _frozen = _checked = False
    _normal: tuple[list[float], list[float]] | None = None
    _order: list[int] | None = None
    _framing: tuple[Any, ...] | None = None  # the fields of a Framing, which the data module reads
    _normal_origin = "those that it was stored with"
    _data_state: dict[str, Any] | None = None  # of the checkpoint that it was loaded from

    def __init__(
        self,
        filter: dict[str, Any] | str | None = None,
        train_through_filter: bool = False,
        guess_width: int = 0,
        reconstruction_weight: float = 0.0,
        learning_rate: float = 1e-3,
        one_cycle: bool = False,
        *,
        classifier: dict[str, Any] | str | nn.Module | None = None,
        frozen: bool = False,
        mean: float | list[float] | None = None,
        std: float | list[float] | None = None,
    ) -> None:
        super().__init__()
        # A module among the hyperparameters would be pickled into the checkpoint.
        fill, filter = filter, without_modules(filter)
        self.save_hyperparameters(ignore=["classifier"] * isinstance(classifier, nn.Module))
        number("learning_rate", learning_rate)
        number("reconstruction_weight", reconstruction_weight, zero_allowed=True)
        if _file_names_it.get() and isinstance(classifier, (dict, str)):
            _networks.check_stored(_networks.as_spec(classifier))
        self.classifier = MLP() if classifier is None else _networks.built(classifier)
        if classifier is not None or (mean, std) != (None, None):
            is_stored, is_given = _file_names_it.get() is not None, None not in (mean, std)
            self._use(
                _scales.UNCHANGED
                if is_stored
                else _scales.own_scale(self.classifier, is_given=is_given)
            )
        self._frozen = frozen
        if frozen:
            self.classifier.requires_grad_(False).eval()
        self.filter = make_fill(fill)
        self.guess = GuessNetwork(count("guess_width", guess_width, 2)) if guess_width else None
        learned = guess_width or is_learned(self.filter)
        if (train_through_filter and self.filter is None and not guess_width) or (
            learned and not train_through_filter
        ):
            raise ValueError(
                "train_through_filter needs a filter or a guess network, and a learnable filter "
                "or a guess network needs train_through_filter"
            )
        if guess_width and not isinstance(self.filter, CHInpaint | None):
            raise ValueError(f"the filter {filter} takes no guess; set guess_width to 0")
        self._counts: dict[int, Tensor] = {}

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Loads a checkpoint, as Lightning does.

        A warning names a classifier from outside the known model libraries before it is imported.
        With `classifier=`, nothing that the file names is imported.
        """
        with for_a_checkpoint(names_classifier="classifier" not in kwargs):
            kwargs |= NO_INSTANTIATOR
            return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def _use(self, scale: _scales.Scale) -> None:
        mean, std, self._normal_origin, self._order, framing = scale.unless_given(
            self.hparams.get("mean"), self.hparams.get("std")
        )
        self._normal, self._framing = (mean, std), framing and tuple(framing)

    def _use_scale_of(self, checkpoint: dict[str, Any]) -> None:
        """The one that its weights were trained with, unless another is given."""
        if stored := checkpoint.get(_SCALE_KEY):
            scale = _scales.Scale(stored[0], stored[1], "", *checkpoint.get(_FRAMING_KEY, ()))
        else:
            options = checkpoint.get("hyper_parameters", {})
            mean, std = options.get("mean"), options.get("std")
            if self._normal is None and (mean, std) == (None, None):
                return
            scale = _scales.before_version_4(self.classifier).unless_given(mean, std)
        self._use(scale._replace(origin="those that it was trained with"))

    def _scale_in_words(self) -> str:
        if self._normal is None:
            return ""
        mean, std = (", ".join(f"{x:.4g}" for x in values) for values in self._normal)
        origin = self._normal_origin
        words = f"The classifier gets a mean of {mean} and a std of {std}, which are {origin}."
        order = "".join("RGB"[k] for k in self._order or ())
        return f"{words} Its channels are in the order {order}." if order else words

    def restore(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        """Returns the filled images. Without a mask, NaN pixels are the damage."""
        mask = _aligned(image, mask)
        guess = None if self.guess is None else self.guess(image, mask)
        if self.filter is None:
            return image.masked_fill(mask, 0) if guess is None else torch.where(mask, guess, image)
        if guess is None:
            return self.filter(image, mask)
        return self.filter(image, mask, initial_guess=guess)

    def forward(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        """Fills (N, H, W) or (N, C, H, W) images in [-1, 1], and returns their logits."""
        return self._classify(self.restore(image, mask))

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self._frozen:
            self.classifier.eval()
        return self

    def _classify(self, image: Tensor) -> Tensor:
        if isinstance(self.classifier, MLP) and image.ndim > 2 and image.shape[1:].numel() != 784:
            raise ValueError(
                f"the paper's MLP takes 28 x 28 grey images, not {tuple(image.shape[1:])}; give "
                "another classifier, or set the data's size to 28 and its channels to 1"
            )
        if self._normal is not None:
            mean, std = (image.new_tensor(values)[:, None, None] for values in self._normal)
            image = image[:, None] if image.ndim == 3 else image
            image = image[:, self._order] if self._order and image.shape[1] == 3 else image
            image = ((image + 1) / 2 - mean) / std
        output = self.classifier(image)
        return getattr(output, "logits", output)

    def setup(self, stage: str) -> None:
        self._checked = False
        # As from_pretrained leaves it. If only some layers are, the user has chosen that.
        is_evaluating = not any(module.training for module in self.classifier.modules())
        if stage == "fit" and is_evaluating and not self._frozen:
            self.classifier.train()

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if not self._checked:
            self._check_against_data(batch[0][:2])
            self._checked = True
            if self._normal is not None:
                rank_zero_info(self._scale_in_words())
        return batch

    def _check_against_data(self, images: Tensor) -> None:
        modes = [(module, module.training) for module in self.classifier.modules()]
        try:
            with torch.no_grad(), self.trainer.precision_plugin.forward_context():
                self.classifier.eval()
                logits = self._classify(images)
        except (RuntimeError, AssertionError) as error:
            raise ValueError(
                f"the classifier cannot take images of shape {tuple(images.shape[1:])} ({error}); "
                "set the data's size and channels, and the model's mean and std, to suit it"
            ) from error
        finally:
            for module, mode in modes:
                module.training = mode
        if not isinstance(logits, Tensor) or logits.ndim != 2:
            raise ValueError("the classifier must return one tensor of logits, (images, classes)")
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, ImageDataModule):
            learning = self.trainer.state.fn == "fit" and not self._frozen
            data._source.check_outputs(logits.shape[1], learning=learning)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        image, mask, label, _ = batch
        through = self.hparams["train_through_filter"]
        seen = self.restore(image, mask) if through else _greyed(image, mask)
        loss = nn.functional.cross_entropy(self._classify(seen), label)
        if weight := self.hparams["reconstruction_weight"]:
            loss = loss + weight * nn.functional.mse_loss(seen, image)
        if batch_idx % 50 == 0:  # logging costs as much as a step of a small network
            self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        labels = self.predict_step(batch, batch_idx)
        right = [labels[key] == labels["label"] for key in ("prediction", "without_filter")]
        counts = torch.stack([torch.ones_like(right[0]), *right]).sum(1)
        self._counts[dataloader_idx] = self._counts.get(dataloader_idx, 0) + counts

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, dataloader_idx)

    def predict_step(
        self, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        image, mask, label, index = batch
        return {
            "index": index,
            "label": label,
            "prediction": self(image, mask).argmax(1),
            "without_filter": self._classify(_greyed(image, mask)).argmax(1),
        }

    def on_validation_epoch_end(self) -> None:
        self._log_accuracy("val", self.trainer.val_dataloaders, each=False)

    def on_test_epoch_end(self) -> None:
        self._log_accuracy("test", self.trainer.test_dataloaders, each=True)

    def _log_accuracy(self, stage: str, loaders: Any, *, each: bool) -> None:
        loaders = loaders if isinstance(loaders, list) else [loaders]
        nothing = torch.zeros(3, dtype=torch.long, device=self.device)
        own = torch.stack([self._counts.pop(k, nothing) for k in range(len(loaders))])
        counts = self.trainer.strategy.reduce(own, reduce_op="sum")
        accuracy = counts[:, 1:] / counts[:, :1]
        values = {
            "accuracy": accuracy[:, 0].mean(),
            "accuracy_without_filter": accuracy[:, 1].mean(),
        }
        for k, loader in enumerate(loaders if each else ()):
            name = getattr(loader.dataset, "damage", k)
            values |= {f"{name}/images": counts[k, 0], f"{name}/correct": counts[k, 1]}
            values[f"{name}/correct_without_filter"] = counts[k, 2]
        for key, value in values.items():
            # Every rank has the same value; the maximum tells Lightning so, and is exact.
            self.log(
                f"{stage}/{key}", value.float(), key == "accuracy", reduce_fx="max", sync_dist=True
            )

    def configure_optimizers(self) -> Any:
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(
                "there is nothing to train: the classifier is frozen. Test it, or train through "
                "a filter that learns"
            )
        rate, one_cycle = self.hparams["learning_rate"], self.hparams["one_cycle"]
        return adam(self.trainer, self.parameters(), rate, one_cycle=one_cycle)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_FORMAT_KEY], checkpoint[_SCALE_KEY] = _FORMAT_VERSION, self._normal
        checkpoint[_FRAMING_KEY] = self._order, self._framing
        stored = checkpoint["hyper_parameters"]
        if isinstance(stored["filter"], dict) and isinstance(self.filter, CHInpaint):
            options = self.filter._options  # a filter from an earlier version may have a new name
            named = {"preset": options["preset"]} if "preset" in options else {}
            stored["filter"] = stored["filter"] | named

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get(_FORMAT_KEY, 1)
        if version > _FORMAT_VERSION:
            raise ValueError("this checkpoint was written by a newer torch_ch; upgrade to read it")
        self._use_scale_of(checkpoint)
        self._data_state = data_state(checkpoint)
        if version <= 4:
            self._reshape_moments(checkpoint)
        if isinstance(self.hparams["filter"], dict) and isinstance(self.filter, CHInpaint):
            if version == 1:
                self.filter._keep_meaning_of_version_1()
            elif version <= 4 and self.guess is None:  # with a guess, "auto" is what it was
                self.filter._keep_meaning_of_version_3()

    def _reshape_moments(self, checkpoint: dict[str, Any]) -> None:
        """A learnable fidelity had no axis, and so had Adam's moments of it."""
        fidelity = getattr(self.filter, "log_fidelity", None)
        if fidelity is None:
            return
        index = next(k for k, x in enumerate(self.parameters()) if x is fidelity)
        for optimiser in checkpoint.get("optimizer_states", ()):
            moments = optimiser["state"].get(index, {})
            for name in moments.keys() - {"step"}:
                moments[name] = moments[name].reshape(fidelity.shape)


DigitClassifier = ImageClassifier


def _greyed(image: Tensor, mask: Tensor) -> Tensor:
    return image.masked_fill(_aligned(image, mask), 0)


def _aligned(image: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return image.isnan()
    for_each_image = (image.ndim, mask.ndim) == (4, 3)
    try:
        return (mask[:, None] if for_each_image else mask).bool().expand_as(image)
    except RuntimeError as error:
        raise ValueError(
            f"a mask of shape {tuple(mask.shape)} does not fit images of shape "
            f"{tuple(image.shape)}; give it as (H, W), (N, H, W) or in their shape"
        ) from error
