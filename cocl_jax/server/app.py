"""The routes. No image is kept once it has its answer."""

import asyncio
import collections
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from fastapi import FastAPI, File, HTTPException, Request, UploadFile
from fastapi.responses import HTMLResponse, JSONResponse
from pydantic import BaseModel, Field
from starlette.datastructures import Headers
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from cocl_jax import __version__
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.encoder import Encoded
from cocl_jax.classifier.extractor import images_per_device
from cocl_jax.classifier.model import Prediction
from cocl_jax.data import bands, decoding, image_io
from cocl_jax.data.image_set import ImageRef, InMemory
from cocl_jax.errors import log

_WINDOW = 200  # the latest images, among which drift is looked for
_MOST_PIXELS, _MOST_OF_A_JPEG, _MOST_BYTES = 20_000_000, 64_000_000, 200_000_000  # for 1 GB
_IMAGE = File(description="One image", json_schema_extra={"format": "binary"})
_SECONDS_TO_SEND = 30  # between two parts of a request


class Batcher:
    """`work` takes stacked images, and returns a result for each."""

    def __init__(self, work: Callable[[np.ndarray], list[Any]], size: int) -> None:
        self._work, self._size = work, size
        self._waiting = collections.deque[tuple[np.ndarray, asyncio.Future[Any]]]()
        self._worker: asyncio.Task[None] | None = None

    async def __call__(self, pixels: np.ndarray) -> Any:
        self._waiting.append((pixels, result := asyncio.get_running_loop().create_future()))
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._drain())
        return await result

    async def _drain(self) -> None:
        while self._waiting:
            # A batch is padded to its full size, so a few images are done sooner one by one.
            count = min(len(self._waiting), self._size)
            count = count if count > self._size * 3 // 4 else 1
            images, results = zip(*(self._waiting.popleft() for _ in range(count)), strict=True)
            try:
                answers = await asyncio.to_thread(self._work, np.stack(images))
            except Exception as error:  # each request hears of it, and the next batch goes on
                answers = [error] * count
            for result, answer in zip(results, answers, strict=True):
                if not result.done():  # or its client has left
                    is_error = isinstance(answer, Exception)
                    (result.set_exception if is_error else result.set_result)(answer)


class Answer(BaseModel):
    """A row of `cocl predict`."""

    path: str = Field(description="The name that the file was sent under")
    label: str = Field(description="The best known class. It is never 'unknown': see is_unknown")
    confidence: float = Field(description="That class's probability among the known ones")
    ood_score: float = Field(description="Larger is more unfamiliar")
    is_unknown: bool = Field(description="Whether the image is rejected")
    p_value: float | None = Field(description="The fraction of known images as unfamiliar as this")
    candidates: list[str] | None = Field(description="The classes that it could be of")


class Health(BaseModel):
    status: str
    waiting: int
    predicted: int
    drift: bool | None = Field(description="Of the latest images. Null if the model cannot tell")
    drift_p_value: float | None


class Description(BaseModel):
    classes: list[str]
    encoder: str
    image_size: int
    acceptance: float
    coverage: float
    version: str


class Refusal(BaseModel):
    detail: str


class _Gate:
    """Refuses a request before its body is read, if it is too large or one too many."""

    def __init__(self, app: ASGIApp, most_bytes: int, queue: int, waiting: set[object]) -> None:
        self._app, self._most_bytes, self._queue, self._waiting = app, most_bytes, queue, waiting

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] != "POST":
            return await self._app(scope, receive, send)
        too_large = f"A request may have {self._most_bytes / 1e6:g} MB. Send a smaller image."
        headers = Headers(scope=scope)
        length, received = headers.get("content-length", ""), 0
        if "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host"):
            foreign = {"detail": "Another site's page may not send images here."}
            return await JSONResponse(foreign, 403)(scope, receive, send)
        if length.isdecimal() and int(length) > self._most_bytes:
            return await JSONResponse({"detail": too_large}, 413)(scope, receive, send)
        if len(self._waiting) >= self._queue:
            full = {"detail": "The queue is full. Try again in a moment."}
            return await JSONResponse(full, 503, {"Retry-After": "1"})(scope, receive, send)

        async def counted() -> Any:
            nonlocal received
            try:
                message = await asyncio.wait_for(receive(), _SECONDS_TO_SEND)
            except TimeoutError:
                raise HTTPException(408, "The request stalled. Send it again.") from None
            if (received := received + len(message.get("body", b""))) > self._most_bytes:
                raise HTTPException(413, too_large)
            return message

        self._waiting.add(counted)
        try:
            await self._app(scope, counted, send)
        finally:
            self._waiting.remove(counted)


class _Watch:
    """Looks for drift among the latest predictions, and says when it begins and ends."""

    def __init__(self, classifier: Classifier) -> None:
        self._classifier, self._is_drifting, self.count = classifier, False, 0
        self._latest: collections.deque[Prediction] = collections.deque(maxlen=_WINDOW)

    def see(self, row: Prediction) -> None:
        self._latest.append(row)
        self.count += 1
        if self.count % 20 == 0 and (found := self.drift()) and found.is_found != self._is_drifting:
            self._is_drifting = found.is_found
            log.warning("%s", found if found.is_found else "The images look as usual again.")

    def drift(self) -> Any:
        return self._classifier.drift(self._latest) if self._classifier.sees_drift else None


def _decoded(content: bytes, decoder: decoding.Decoder) -> np.ndarray:
    ref = ImageRef("", InMemory([content]), 0)
    if decoding.attempt(ref, _is_large) is True:
        raise HTTPException(413, "This image would take too much memory. Send a smaller one.")
    if isinstance(pixels := decoding.attempt(ref, decoder.resized), str):
        raise HTTPException(415, f"This cannot be read as an image: {pixels}")
    return pixels


def _is_large(raw: Any) -> bool:
    if bands.stated_bytes(raw) > _MOST_BYTES:
        return True
    image = image_io.open_lazily(raw)
    return math.prod(image.size) > (_MOST_OF_A_JPEG if image.format == "JPEG" else _MOST_PIXELS)


def build(
    classifier: Classifier, most_megabytes: float = 25, queue: int = 64, hosts: Any = ("*",)
) -> FastAPI:
    """`hosts` are the names by which a request may call us."""
    classifier.require_verdicts()
    settings, waiting, watch = classifier.settings, set[object](), _Watch(classifier)

    def predict_batch(pixels: np.ndarray) -> list[Prediction]:
        outputs, count = classifier.encoder.of_pixels(pixels), len(pixels)
        return [*classifier.rows(Encoded([""] * count, [None] * count, outputs))]

    size = min(images_per_device(settings.model), 16)
    for count in (1, size):  # so that no request waits for the compiler
        predict_batch(settings.decoder.blank(count))
    batcher, decoding_one = Batcher(predict_batch, size), asyncio.Lock()  # which bounds the memory
    # FastAPI's own pages of documentation would load their scripts from another site.
    app = FastAPI(title="cocl-jax", version=__version__, docs_url=None, redoc_url=None)
    app.add_middleware(_Gate, most_bytes=int(most_megabytes * 1e6), queue=queue, waiting=waiting)
    app.add_middleware(TrustedHostMiddleware, allowed_hosts=hosts)

    refusals: Any = {x: {"model": Refusal} for x in (400, 403, 408, 413, 415, 503)}

    @app.post("/predict", operation_id="predict", responses=refusals)
    async def predict(request: Request, file: Annotated[UploadFile, _IMAGE]) -> Answer:
        """Names the image's class, or calls it unknown."""
        if len((await request.form()).getlist("file")) > 1:
            raise HTTPException(400, "Send one image in each request. The server batches them.")
        async with decoding_one:
            pixels = await asyncio.to_thread(_decoded, await file.read(), settings.decoder)
        watch.see(row := await batcher(pixels))
        return Answer(**row._replace(path=file.filename or "")._asdict())

    @app.get("/health")
    async def health() -> Health:
        """Says that the server is up, and whether its latest images have drifted."""
        found = watch.drift()
        drift = {"drift": found and found.is_found, "drift_p_value": found and found.p_value}
        return Health(status="ok", waiting=len(waiting), predicted=watch.count, **drift)

    @app.get("/model")
    async def model() -> Description:
        """Describes the model."""
        return Description(
            classes=[*classifier.class_names],
            encoder=os.path.basename(settings.model.name),
            image_size=settings.decoder.size,
            acceptance=settings.eval.acceptance,
            coverage=settings.eval.coverage,
            version=__version__,
        )

    @app.get("/", include_in_schema=False)
    async def page() -> HTMLResponse:
        html = Path(__file__).with_name("page.html").read_text("utf-8")
        script = Path(__file__).with_name("page.js").read_text("utf-8")
        return HTMLResponse(html.replace("/* page.js */", script))

    return app
