import csv
import gzip
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, checkpoints, close, command, field, speckle

from torch_ch import inpaint
from torch_ch._experiments.classifiers import quiet_trainer
from torch_ch.training import DigitClassifier, DigitsDataModule, _damages, _digits

CONFIGS = ROOT / "train/configs"
RECIPES = ["paper", "baseline", "through_filter", "learned_filter", "learned_guess"]
RECIPES += ["default_filter", "telea", "guess_alone"]


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.slow
def test_each_recipe_fits_resumes_and_predicts(train, tmp_path, recipe):
    train("fit", recipe, "--trainer.max_epochs=1", "--trainer.check_val_every_n_epoch=1")
    train("fit", recipe, "--trainer.max_epochs=2", "--ckpt_path", checkpoints(tmp_path)[0])
    first, second = (torch.load(path, weights_only=True) for path in checkpoints(tmp_path))
    assert second["global_step"] == 2 * first["global_step"]
    for name, value in second["state_dict"].items():
        assert not torch.equal(value, first["state_dict"][name]), f"{name} is not trained"

    train("predict", "test", "--ckpt_path", checkpoints(tmp_path)[1], "--data.damage=B")
    with (tmp_path / "runs/test/predictions.csv").open() as file:
        predictions = [int(row["prediction"]) for row in csv.DictReader(file)]
    image, mask, _, _ = next(iter(DigitsDataModule(damage="B").test_dataloader()[0]))
    model = DigitClassifier.load_from_checkpoint(checkpoints(tmp_path)[1], "cpu")
    assert model(image.masked_fill(mask, torch.nan)).argmax(1).tolist() == predictions


def test_test_reports_with_and_without_the_filter(train, tmp_path, capsys):
    train("fit", "paper", "--trainer.max_epochs=1")
    train("test", "test", "--ckpt_path", checkpoints(tmp_path)[0])
    assert "rows:12/correct_without_filter" in capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig", "utf-32"])
def test_a_config_is_read_in_any_unicode_encoding(train, tmp_path, encoding):
    text = "# für später\r\ntrainer: {max_steps: 1, default_root_dir: runs/größe}\r\n"
    (tmp_path / "mine.yaml").write_bytes(text.encode(encoding))
    train("fit", "paper", "--config", tmp_path / "mine.yaml")
    assert (tmp_path / "runs/größe").is_dir()


def test_a_config_in_a_code_page_is_refused_with_the_remedy(train, tmp_path):
    (tmp_path / "mine.yaml").write_text("# für später", "cp1252")
    with pytest.raises(SystemExit, match=r"mine.yaml is neither UTF-8 nor UTF-16"):
        train("fit", "paper", "--config", tmp_path / "mine.yaml")


@pytest.mark.parametrize(("workers", "one_cycle"), [(0, True), (1, True), (1, False)])
def test_a_resumed_run_ends_where_an_unbroken_one_does(train, tmp_path, workers, one_cycle):
    flags = f"--data.num_workers={workers}", f"--model.one_cycle={one_cycle}"
    keep_each = "[{class_path: ModelCheckpoint, init_args: {save_top_k: -1, every_n_epochs: 1, "
    keep_each += "save_on_train_epoch_end: true, filename: '{epoch}'}}]"
    flags += "--trainer.max_epochs=3", f"--trainer.callbacks={keep_each}"
    train("fit", "baseline", *flags)
    _, second, unbroken = sorted(tmp_path.glob("runs/**/epoch=*.ckpt"))
    resumed = train("fit", "baseline", *flags, "--ckpt_path", second).model.state_dict()
    torch.testing.assert_close(resumed, torch.load(unbroken)["state_dict"], rtol=0, atol=0)


def test_model_options_overrule_a_checkpoint_or_are_refused(train, tmp_path):
    train("fit", "through_filter", "--trainer.max_epochs=1")
    stored = "--ckpt_path", checkpoints(tmp_path)[0]

    def filter_with(*flags):
        return train("test", "test", *stored, *flags).model.filter

    assert filter_with()._options["tone"] == "grey"
    assert filter_with("--model.filter={preset: paper}")._options == {"preset": "paper"}
    assert filter_with("--model.filter=telea").name == "telea"
    assert filter_with("--model.filter=null", "--model.train_through_filter=false") is None
    with pytest.raises(SystemExit, match=r"does not fit.*guess\..*--weights"):
        filter_with("--model.guess_width=4")
    with pytest.raises(SystemExit, match=r"learning_rate stays 0.004 and cannot be 0.1"):
        train("fit", "through_filter", *stored, "--model.learning_rate=0.1")


@pytest.mark.parametrize("subcommand", ["test", "predict", "validate"])
def test_random_weights_are_not_scored(train, subcommand):
    with pytest.raises(SystemExit, match=r"random; give --ckpt_path"):
        train(subcommand, "test")


@pytest.mark.parametrize("filter", [None, "steered", {"preset": "paper", "steps": 1}])
def test_the_guess_network_takes_colour_and_any_size(filter):
    model = DigitClassifier(filter, True, 4)
    images, mask = field(2, 3, 13, 34).float(), speckle(2, 13, 34)
    restored = model.restore(images, mask)
    close(restored[:, 1], model.restore(images[:, 1], mask), 1e-4)
    with pytest.raises(ValueError, match=r"MLP takes 28 x 28 grey"):
        model(images, mask)


def test_the_default_filter_stays_the_steered_one_behind_a_guess():
    model, images, mask = DigitClassifier("default", True, 4), field(2, 9, 9).float(), speckle(9, 9)
    guess = model.guess(images, mask.expand_as(images))
    expected = inpaint(images, mask, preset="steered", initial_guess=guess)
    close(model.restore(images, mask), expected, 1e-6)


@pytest.mark.parametrize("name", [*_damages.SUITE, *"ABCD", "random"])
def test_damage_scales_with_the_image(name):
    digit, large = (
        _damages.masks(name, 0, torch.arange(60), size) for size in ((28, 28), (84, 56))
    )
    close(large.float().mean(), digit.float().mean(), 0.02 if name == "random" else 1e-3)
    if name in ("band:11:16", *"ABCD"):
        assert torch.equal(large, digit.repeat_interleave(3, 1).repeat_interleave(2, 2))


def test_the_commands_in_the_docs_test_the_resumed_run(train, tmp_path):
    block = (ROOT / "docs/training.md").read_text().split("```sh\n")[1].split("```")[0]
    checkpoint = None
    for line in block.splitlines():
        if line.startswith("CKPT="):
            checkpoint = line.removeprefix("CKPT=")
        elif line.startswith("python"):
            _, _, subcommand, _, config, *flags = line.replace("$CKPT", f"{checkpoint}").split()
            train(subcommand, Path(config).stem, *flags, "--data.batch_size=300")
    assert torch.load(checkpoint)["epoch"] == 11


@pytest.mark.slow
def test_two_processes_fit_and_count_as_one_does(train, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    fit = [ROOT / "train/main.py", "fit", "--config", CONFIGS / "learned_filter.yaml"]
    fit += ["--trainer.devices=2", "--trainer.accelerator=cpu", "--trainer.strategy=ddp"]
    fit += ["--trainer.max_epochs=2", "--trainer.check_val_every_n_epoch=1", "--data.batch_size=32"]
    subprocess.run([sys.executable, *fit], check=True, timeout=300)
    (checkpoint,) = checkpoints(tmp_path)
    evaluate = ["-m", "torch_ch", "evaluate", checkpoint, "--devices=2", "--batch-size=25"]
    two = subprocess.run(
        [sys.executable, *evaluate], check=True, timeout=300, capture_output=True, text=True
    )
    one = command("evaluate", checkpoint)
    assert "on 101 test images" in one and "mean of nine" in one
    assert two.stdout[two.stdout.index("Accuracy") :] == one[one.index("Accuracy") :]


def test_training_damage_is_fresh_and_evaluation_damage_fixed(mnist_dir):
    def masks(loader, epoch):
        loader.sampler.set_epoch(epoch)
        _, mask, _, index = map(torch.cat, zip(*loader, strict=True))
        return mask[index.argsort()]

    small, large = (
        DigitsDataModule("mnist", str(mnist_dir), "random", "pixels:0.5", size, size)
        for size in (7, 64)
    )
    assert torch.equal(masks(small.train_dataloader(), 1), masks(large.train_dataloader(), 1))
    assert not torch.equal(masks(small.train_dataloader(), 0), masks(small.train_dataloader(), 1))
    assert torch.equal(masks(small.test_dataloader()[0], 0), masks(large.test_dataloader()[0], 3))
    assert len(small.train_dataloader().dataset) + len(small.val_dataloader()[0].dataset) == 600


@pytest.mark.parametrize("name", ["rows", "rows:29", "pixels:50", "band:9:3", "smudge", None])
def test_a_bad_damage_name_lists_the_good_ones(name):
    with pytest.raises(ValueError, match="rows:COUNT"):
        DigitsDataModule(damage=name)


def test_fashion_mnist_is_read_from_its_own_folder(mnist_dir):
    with pytest.raises(ValueError, match="FashionMNIST/raw"):
        _digits.load_digits("fashion_mnist", mnist_dir)
    (mnist_dir / "MNIST").rename(mnist_dir / "FashionMNIST")
    plain = _digits.load_digits("fashion_mnist", mnist_dir)
    assert len(plain.test_labels) == 101
    for path in (mnist_dir / "FashionMNIST/raw").iterdir():
        (mnist_dir / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert _digits.load_digits("fashion_mnist", mnist_dir).fingerprint() == plain.fingerprint()


@pytest.mark.parametrize("size", [0, 3, 10, 5000])
def test_a_truncated_data_file_is_named(mnist_dir, size):
    path = mnist_dir / "MNIST/raw/t10k-images-idx3-ubyte"
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(ValueError, match=r"t10k-images.*truncated"):
        _digits.load_digits("mnist", mnist_dir)


def test_a_failed_download_falls_back_to_a_stratified_subset(monkeypatch):
    def refuse(self):
        raise RuntimeError("no route")

    monkeypatch.delenv("TORCH_CH_OFFLINE")
    monkeypatch.setattr(_digits.datasets.MNIST, "download", refuse)
    with pytest.warns(UserWarning, match="not comparable"):
        digits = _digits.load_digits()
    assert digits.train_labels.bincount().tolist() == [400] * 10
    assert digits.test_labels.bincount().tolist() == [100] * 10
    assert len(torch.cat([digits.train_images, digits.test_images]).unique(dim=0)) == 5000


def test_broken_and_newer_checkpoints_are_refused(mnist_dir, tmp_path):
    path = tmp_path / "model.ckpt"
    with quiet_trainer(max_steps=1, accelerator="cpu") as trainer:
        trainer.fit(DigitClassifier(), DigitsDataModule(data_dir=str(mnist_dir)))
        trainer.save_checkpoint(path)
    torch.save(torch.load(path) | {"torch_ch_format_version": 6}, path)
    assert "newer" in command("evaluate", path, "--data-dir", mnist_dir, status=1)
    path.write_bytes(path.read_bytes()[:999])
    assert "damaged" in command("evaluate", path, "--data-dir", mnist_dir, status=1)


def test_a_stalled_mirror_is_named_and_the_next_is_tried(monkeypatch):
    tried = []

    def stall(self):
        tried.extend(self.mirrors)
        raise TimeoutError("the read timed out")

    monkeypatch.delenv("TORCH_CH_OFFLINE")
    monkeypatch.setattr(_digits.datasets.MNIST, "download", stall)
    with pytest.warns(UserWarning, match="the read timed out"):
        _digits.load_digits()
    assert tried == _digits.datasets.MNIST.mirrors and len(tried) > 1


def test_reproduce_trains_in_one_process_under_a_scheduler(mnist_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    flags = "--only", "accuracy", "--epochs", 1, "--test-images", 8, "--data-dir", mnist_dir
    assert "Clean accuracy" in command("reproduce", "--out", tmp_path / "out", *flags)


def test_an_error_in_training_keeps_its_traceback(train, tmp_path):
    (tmp_path / "faulty.py").write_text(
        "import torch\n"
        "class Net(torch.nn.Linear):\n"
        "    def __init__(self): super().__init__(784, 10)\n"
        "    def forward(self, x):\n"
        "        return super().forward(x.flatten(1)) + (None if self.training else 0)\n"
    )
    with pytest.raises(TypeError, match="unsupported operand"):
        train("fit", "baseline", "--model.classifier=faulty.Net")
