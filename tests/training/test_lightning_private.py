"""If one of these fails after an upgrade, Lightning or jsonargparse has changed a private part."""

import inspect

import jsonargparse
import pytest
import torch
from lightning import LightningModule
from lightning.pytorch.cli import LightningCLI

from torch_ch.training import _lightning_private as private


def test_the_method_that_we_override_is_still_called():
    assert "self._parse_ckpt_path()" in inspect.getsource(LightningCLI.__init__)


def test_a_subcommands_parser_can_be_had():
    assert list(inspect.signature(LightningCLI._parser).parameters) == ["self", "subcommand"]


def test_a_checkpoints_instantiator_can_be_turned_off(tmp_path):
    options = {"_instantiator": "no_such_module.build"}
    stored = {"pytorch-lightning_version": "2.6.0", "state_dict": {}, "hyper_parameters": options}
    torch.save(stored, path := tmp_path / "a.ckpt")
    with pytest.raises((ValueError, ModuleNotFoundError), match="no_such_module"):
        LightningModule.load_from_checkpoint(path)

    class Model(LightningModule):
        def __init__(self):
            super().__init__()
            self.register_buffer("x", torch.zeros(()))

    torch.save(stored | {"state_dict": {"x": torch.ones(())}}, path)
    assert Model.load_from_checkpoint(path, **private.NO_INSTANTIATOR).x == 1


def test_jsonargparse_reads_through_us_and_is_put_back(tmp_path):
    (path := tmp_path / "a.yaml").write_text("name: Zoë", "utf-16")
    parser, before = jsonargparse.ArgumentParser(), dict(vars(jsonargparse.Path))
    parser.add_argument("--name")
    with private.configs_in_any_encoding():
        assert parser.parse_path(path).name == "Zoë"
    assert dict(vars(jsonargparse.Path)) == before
