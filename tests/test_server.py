"""`cocl serve`, on loopback."""

import asyncio
import contextlib
import io
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import requests
import tifffile
from PIL import Image

from cocl_jax import Classifier
from cocl_jax.server.app import Batcher
from tests import helpers


def test_waiting_images_share_batches_and_a_failure_reaches_only_its_own():
    sizes = []

    def work(images):
        sizes.append(len(images))
        return [1 / int(x) for x in images]

    async def ask():
        batcher = Batcher(work, 4)
        return await asyncio.gather(*map(batcher, np.arange(10)[::-1]), return_exceptions=True)

    *answers, failure = asyncio.run(ask())
    assert answers == [1 / n for n in range(9, 0, -1)] and sizes == [4, 4, 1, 1]
    assert isinstance(failure, ZeroDivisionError)


@pytest.fixture(scope="module")
def address(trained):
    flags = f"--port={(port := helpers.free_port())}", "--max_megabytes=1", "--queue=8"
    server = helpers.start("serve", f"--workdir={trained}", *flags)
    while "Serving" not in (line := server.stderr.readline()):
        assert line
    yield "127.0.0.1", port
    server.kill()
    assert "Traceback" not in server.communicate()[1]


def call(address, path, **options):
    with requests.Session() as session:
        session.trust_env = False
        method = "POST" if path == "predict" else "GET"
        return session.request(method, "http://{}:{}/".format(*address) + path, **options)


def send(address, content, name="a.png"):
    return call(address, "predict", files={"file": (name, content)})


@pytest.mark.slow
def test_the_server_gives_the_verdicts_of_predict(address, trained, photos):
    paths = sorted([*photos.glob("test/*/*"), *photos.glob("ood/*")])
    with ThreadPoolExecutor(4) as clients:
        answers = [*clients.map(lambda x: send(address, x.read_bytes(), x.name).json(), paths)]
    for answer, row, path in zip(
        answers, Classifier.load(trained).predict(paths), paths, strict=True
    ):
        assert (answer["path"], answer["label"]) == (path.name, row.label)
        assert answer["is_unknown"] == row.is_unknown
        assert answer["ood_score"] == pytest.approx(row.ood_score, abs=1e-3)
    assert call(address, "health").json()["predicted"] >= 124
    assert call(address, "model").json()["classes"] == [*helpers.COUNTS]
    assert [*call(address, "openapi.json").json()["paths"]] == ["/predict", "/health", "/model"]


@pytest.mark.slow
def test_bad_requests_are_refused_with_their_cause(address):
    Image.new("1", (5100, 5100)).save(huge := io.BytesIO(), "PNG")
    tifffile.imwrite(pages := io.BytesIO(), np.zeros((60, 2000, 2000), "B"), compression="zlib")
    for content, status, cause in (
        (b"words", 415, "cannot be read"),
        (b"", 415, "cannot be read"),
        (bytes(1_100_000), 413, "1 MB"),
        (huge.getvalue(), 413, "too much memory"),
        (pages.getvalue(), 413, "too much memory"),
    ):
        answer = send(address, content)
        assert answer.status_code == status and cause in answer.json()["detail"]
    head = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n'
    kind = {"Content-Type": "multipart/form-data; boundary=b"}
    unmeasured = iter([head, bytes(1_010_000)])
    assert call(address, "predict", data=unmeasured, headers=kind).status_code == 413
    assert call(address, "predict", files={"other": b"x"}).status_code == 422
    assert call(address, "health", headers={"Host": "example.invalid"}).status_code == 400


@pytest.mark.slow
def test_a_full_queue_gives_503_until_it_has_room(address, photos):
    def wait_for(count):
        while call(address, "health").json()["waiting"] != count:
            time.sleep(0.02)

    content, waiting = (photos / "ood/00.png").read_bytes(), []
    for _ in range(8):
        waiting.append(socket.create_connection(address))
        waiting[-1].sendall(
            b"POST /predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n"
            b"Content-Type: multipart/form-data; boundary=b\r\n\r\n"
        )
    wait_for(8)
    assert send(address, content).status_code == 503
    for each in waiting:
        each.close()
    wait_for(0)
    assert send(address, content).status_code == 200


@pytest.mark.slow
def test_a_photo_dropped_on_the_page_gets_its_verdict(address, photos, tab):
    tab.goto("http://{}:{}/".format(*address))
    drop = """([content, name]) => {
        const dataTransfer = { files: [new File([new Uint8Array(content)], name)] };
        document.ondrop({ dataTransfer, preventDefault() {} });
    }"""
    tab.evaluate(drop, [[*(photos / "test/<script>/00.png").read_bytes()], "<i>.png"])
    assert "best known class is <script>" in tab.locator(".known, .unknown").inner_text()
    tab.locator("input").set_input_files(photos / "tiny.py")
    assert "cannot be read" in tab.locator(".refused").inner_text()
    folder = "{ items: [{ webkitGetAsEntry: () => ({ isDirectory: true }) }] }"
    tab.evaluate(f"document.ondrop({{ dataTransfer: {folder}, preventDefault() {{}} }})")
    assert "That is a folder" in tab.locator(".refused").first.inner_text()


@pytest.mark.slow
def test_only_its_own_page_is_answered_and_its_description_takes_one_file(address, photos):
    files = {"file": (photos / "ood/00.png").read_bytes()}
    for origin, status in (("http://{}:{}".format(*address), 200), ("http://a.invalid", 403)):
        assert (
            call(address, "predict", files=files, headers={"Origin": origin}).status_code == status
        )
    assert call(address, "predict", files=2 * [*files.items()]).status_code == 400
    schemas = call(address, "openapi.json").json()["components"]["schemas"]
    file = schemas["Body_predict"]["properties"]["file"]
    assert (file["type"], file["format"]) == ("string", "binary")
    assert all(x["description"] for x in schemas["Answer"]["properties"].values())


@pytest.mark.slow
def test_a_client_that_never_finishes_does_not_keep_the_server_up(trained):
    server = helpers.start(
        "serve", f"--workdir={trained}", f"--port={(port := helpers.free_port())}"
    )
    while "Serving" not in (line := server.stderr.readline()):
        assert line
    with socket.create_connection(address := ("127.0.0.1", port)) as slow:
        slow.sendall(
            b"POST /predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999\r\n"
            b"Content-Type: multipart/form-data; boundary=b\r\n\r\n"
            b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n'
        )
        while not call(address, "health").json()["waiting"]:
            time.sleep(0.02)
        server.terminate()
        with contextlib.suppress(OSError):
            while server.poll() is None:  # for hours, if the server waited
                slow.sendall(b"x")
                time.sleep(0.2)
    assert "Traceback" not in server.communicate()[1]
