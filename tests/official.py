"""Small files in the formats in which the paper's sets are published."""

import functools
import gzip
import hashlib
import http.server
import io
import json
import pickle
import sys
import tarfile
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.io
from PIL import Image

from cocl_jax.data.sources import downloads
from tests import helpers
from tests.helpers import noise

IMAGES = noise(200, 32, 32, 3)
# What makes `cifar100lt` fit these files and a test's time.
_SMALL = ["model.name=stem_only", "model.width=4", "data.imbalance=2", "data.color_jitter=false"]
_SMALL += ["train.epochs=1", "train.batch_size=8", "train.outlier_batch_size=8"]
SMALL = [f"--config.{setting}" for setting in _SMALL]


def tar(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return gzip.compress(buffer.getvalue(), mtime=0)  # the same bytes in every process


def records(rows, classes, coarse=b""):
    planes = IMAGES.transpose(0, 3, 1, 2)
    return b"".join(coarse + bytes([row % classes]) + planes[row].tobytes() for row in rows)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


@functools.cache
def files():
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
        "svhn": b"MATLAB 5.0".ljust(116) + written(lambda f: scipy.io.savemat(f, digits))[116:],
        "dtd": tar({"dtd/images/banded/banded_0002.jpg": texture, "dtd/labels/test1.txt": b""}),
    }


def png(pixels):
    return written(lambda file: Image.fromarray(pixels).save(file, "PNG"))


def class_names(classes):
    return [f"class{c:02}" for c in range(classes)]


def torchvision_files(classes, protocol=2, order="C"):
    def batch(rows):
        data = IMAGES[rows].transpose(0, 3, 1, 2).reshape(len(rows), -1).copy(order)
        labels = [row % classes for row in rows]
        kinds = {b"labels": labels}
        if classes == 100:
            kinds = {b"coarse_labels": [7] * len(rows), b"fine_labels": labels}
        return {b"batch_label": b"a batch", **kinds, b"data": data, b"filenames": [b"a.png"]}

    names = [name.encode() for name in class_names(classes)]
    if classes == 10:
        found = {f"data_batch_{n + 1}": batch(range(40 * n, 40 * n + 40)) for n in range(5)}
        meta = {b"num_cases_per_batch": 40, b"label_names": names, b"num_vis": 3072}
        found |= {"test_batch": batch(range(20)), "batches.meta": meta}
    else:
        meta = {b"fine_label_names": names, b"coarse_label_names": [b"coarse"]}
        found = {"train": batch(range(200)), "test": batch(range(20)), "meta": meta}
    return {name: pickle.dumps(content, protocol) for name, content in found.items()}


def parquet_files(classes):
    label = "label" if classes == 10 else "fine_label"
    features = {label: {"names": class_names(classes), "_type": "ClassLabel"}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}

    def shard(count):
        images = [{"bytes": png(pixels), "path": None} for pixels in IMAGES[:count]]
        columns = {"img": images, label: np.arange(count) % classes}
        return written(functools.partial(pq.write_table, pa.table(columns, metadata=metadata)))

    return {f"{s}-00000-of-00001.parquet": shard(n) for s, n in (("train", 200), ("test", 20))}


def sc_ood():
    """Six lists of three images, of which one shows a known class."""
    found = {}
    for name in ("texture", "svhn", "cifar10", "tin", "lsun", "places365"):
        lines = [f'{name}/{n}.png {{"label": -1, "sc_label": {n // 2 * 4 - 1}}}' for n in range(3)]
        found[f"scood/imglist/benchmark_cifar100/test_{name}.txt"] = "\n".join(lines).encode()
        found |= {f"scood/images/{name}/{n}.png": png(IMAGES[n]) for n in range(3)}
    return found


class Host(http.server.ThreadingHTTPServer):
    """Serves the files on loopback. `faults` has, for each next request, what goes wrong."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address, self.faults, self.starts = f"http://127.0.0.1:{self.server_port}", [], []
        self.files = {real.filename: files()[name] for name, real in downloads.DOWNLOADS.items()}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()


class _Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        """As the Hugging Face hub describes a file."""
        self.send_response(200)
        self.send_header("X-Repo-Commit", "0" * 40)
        self.send_header("ETag", hashlib.sha256(self.server.files[self.path[1:]]).hexdigest())
        self.send_header("Content-Length", str(len(self.server.files[self.path[1:]])))
        self.end_headers()

    def do_GET(self):
        content = self.server.files.get(self.path[1:])
        fault = self.server.faults.pop(0) if self.server.faults else None
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) * (fault != "ignores ranges")
        self.server.starts.append(start)
        if content is None or fault == "refuses" or start >= len(content):
            return self.send_error(416 if content and fault is None else 404)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(content) - start))
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.end_headers()
        self.wfile.write(content[start:][: 100_000 if fault in ("cuts", "stalls") else None])
        if fault == "stalls":
            self.rfile.read()  # until the client gives up


def served_at(address):
    """`downloads.DOWNLOADS` for these files."""
    return {
        name: real._replace(
            url=f"{address}/{real.filename}",
            checksum=hashlib.new(real.algorithm, files()[name]).hexdigest(),
        )
        for name, real in downloads.DOWNLOADS.items()
    }


if __name__ == "__main__":  # `cocl`, with the sets at the address that comes first
    downloads.DOWNLOADS |= served_at(sys.argv.pop(1))
    sys.exit(helpers.without_plots())
