"""The built-in sets, from a loopback server that holds small files in the official formats."""

import functools
import hashlib
import http.server
import io
import sys
import tarfile
import threading

import numpy as np
import pytest
import scipy.io
from PIL import Image

from cocl_jax.data import builders, datasets, downloads, pictures
from cocl_jax.data.sources import Sources
from cocl_jax.runs.config import resolve
from tests.helpers import cocl, noise, refusal

IMAGES = noise(200, 32, 32, 3)


def tar(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def records(rows, classes, coarse=b""):
    planes = IMAGES.transpose(0, 3, 1, 2)
    return b"".join(coarse + bytes([row % classes]) + planes[row].tobytes() for row in rows)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


@functools.cache
def official_files():
    names = [
        "\n".join(f"class{c:02}" for c in range(size)).encode() + b"\n\n" for size in (10, 100)
    ]
    ten = {
        f"data_batch_{n + 1}.bin": records(range(40 * n, 40 * n + 40), 10) for n in (3, 1, 0, 4, 2)
    }
    ten |= {"test_batch.bin": records(range(20), 10), "batches.meta.txt": names[0]}
    hundred = {
        "train.bin": records(range(200), 100, b"\7"),
        "test.bin": records(range(20), 100, b"\7"),
    }
    hundred["fine_label_names.txt"] = names[1]
    texture = written(lambda file: Image.fromarray(noise(50, 70, 3)).save(file, "JPEG"))
    digits = {"X": IMAGES[:9].transpose(1, 2, 3, 0), "y": np.ones((9, 1))}
    return {
        "cifar10": tar({f"cifar-10-batches-bin/{name}": x for name, x in ten.items()}),
        "cifar100": tar({f"cifar-100-binary/{name}": x for name, x in hundred.items()}),
        "random300k": written(lambda file: np.save(file, IMAGES[:30])),
        "svhn": written(lambda file: scipy.io.savemat(file, digits)),
        "dtd": tar({"dtd/images/banded/banded_0002.jpg": texture, "dtd/labels/test1.txt": b""}),
    }


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The path of each set's file on the server."""

    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    (root := tmp_path / "served").mkdir()
    handler = functools.partial(Quiet, directory=root)
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    paths = {}
    for name, real in list(downloads.DOWNLOADS.items()):
        content, paths[name] = official_files()[name], root / real.filename
        paths[name].write_bytes(content)
        url = f"http://127.0.0.1:{server.server_port}/{real.filename}"
        checksum = hashlib.new(real.algorithm, content).hexdigest()
        monkeypatch.setitem(downloads.DOWNLOADS, name, real._replace(url=url, checksum=checksum))
    yield paths
    server.shutdown()
    server.server_close()


def pixels(images):
    return np.stack([pictures.fit(picture.read(), 32, "squash") for picture in images.pictures])


def test_prepare_fetches_everything_once_and_lists_the_rest(served, tmp_path):
    command = "prepare", "--config=cifar10lt", f"--config.data.dir={tmp_path}/data"
    result = cocl(*command, status=1)
    assert result.err.count("Jingkang50/ICCV21_SCOOD") == 3
    for path in served.values():
        path.unlink()
    assert cocl(*command, status=1).out == result.out
    sources = Sources(f"{tmp_path}/data")
    for source, count in {
        "cifar10:train": 200,
        "cifar100": 20,
        "random300k": 30,
        "svhn": 9,
    }.items():
        np.testing.assert_array_equal(pixels(sources.open(source)), IMAGES[:count])
    assert sources.open("cifar100:train").labels.tolist() == [*range(100)] * 2
    assert pixels(sources.open("dtd")).shape == (1, 32, 32, 3)
    assert sources.open("tfds:cocl_cifar10:train[:3]").classes() == [
        "class00",
        "class01",
        "class02",
    ]
    assert "tensorflow" not in sys.modules


def test_the_long_tailed_cut_keeps_the_first_pictures_in_file_order(served, tmp_path):
    data = {"dir": tmp_path, "train": "cifar10", "test": "cifar10", "imbalance": 10}
    known, _ = datasets.open_for_training(resolve({"data": data}, {}), with_outliers=False)
    counts = [int(20 * 0.1 ** (c / 9)) for c in range(10)]
    rows = [row for row in range(200) if row // 10 < counts[row % 10]]
    np.testing.assert_array_equal(pixels(known.train), IMAGES[rows])
    assert len(known.test) == 20


@pytest.mark.parametrize(
    "damage", [lambda content: b"<html>Sign in</html>", lambda content: content[:999]]
)
def test_a_bad_download_is_not_kept(served, tmp_path, damage):
    served["svhn"].write_bytes(damage(official_files()["svhn"]))
    with pytest.raises(ValueError, match="failed its checksum"):
        Sources(f"{tmp_path}/data").open("svhn")
    assert not [
        path for path in tmp_path.glob("data/**/*") if path.is_file() and path.stat().st_size
    ]


def test_an_interrupted_conversion_starts_again(served, tmp_path, monkeypatch):
    def interrupted(self):
        yield {"image": IMAGES[0]}
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(builders.CoclSvhn, "splits", lambda self: {"test": interrupted(self)})
        Sources(f"{tmp_path}/data").open("svhn")
    assert len(Sources(f"{tmp_path}/data").open("svhn")) == 9


def test_a_file_put_there_by_hand_needs_no_download(served):
    assert len(Sources(str(served["svhn"].parent), may_download=False).open("svhn")) == 9


def test_every_missing_training_set_is_listed_at_once(served, tmp_path):
    for path in served.values():
        path.unlink()
    flags = f"--config.data.dir={tmp_path}/data", f"--workdir={tmp_path}/run"
    message = refusal("train", "--config=cifar100lt", *flags)
    assert all(downloads.DOWNLOADS[name].url in message for name in ("cifar100", "random300k"))
    assert not (tmp_path / "run").exists()
