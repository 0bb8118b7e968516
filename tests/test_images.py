"""Images, folders, archives and arrays as people really bring them."""

import io
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
from PIL import Image

from cocl_jax import UserError
from cocl_jax.data import image_io, limits, splits
from cocl_jax.data.sources.names import Sources
from tests.helpers import known, noise, save, write_classes

PIXELS = noise(8, 8, 3)
RED = np.full((8, 8, 3), (200, 30, 30), np.uint8)


def read(path, size=8, rule="squash"):
    return image_io.resized(path.read_bytes(), size, rule)


def test_clutter_is_ignored_and_every_kind_of_image_is_read(tmp_path):
    tree = tmp_path / "tree"
    names = ["a.JPG", "b.jpeg", "c.png", "d.webp", "e.bmp", "f.tif", "day 2/g.png"]
    for name in names:
        save(tree / "robin" / name, RED)
    save(tree / "robin" / "really a png.jpg", RED, format="PNG")
    (tree / "robin" / "link.png").symlink_to(save(tmp_path / "elsewhere" / "x.png", RED))
    (tree / "wren").symlink_to(tmp_path / "elsewhere")
    (tree / "robin" / "loop").symlink_to(tree)
    for name in ("robin/._a.jpg", "__MACOSX/robin/a.jpg", ".ipynb_checkpoints/a.png"):
        save(tree / name, RED)
    for name in (".DS_Store", "robin/Thumbs.db", "notes.txt"):
        (tree / name).write_text("clutter")
    images = Sources().open(str(tree))
    assert (images.class_names, images.counts().tolist()) == (("robin", "wren"), [9, 1])
    for ref in images.refs:
        np.testing.assert_allclose(image_io.resized(ref.read(), 8, "squash"), RED, atol=4)


def test_heic_is_read_or_the_extra_is_named(tmp_path, monkeypatch):
    pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(RED)).save(tmp_path / "a.heic")
    np.testing.assert_allclose(read(tmp_path / "a.heic"), RED, atol=6)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(UserError, match="`heic` extra"):
        read(tmp_path / "a.heic")


@pytest.mark.parametrize(
    ("tag", "stored"), [(6, np.rot90(PIXELS)), (3, PIXELS[::-1, ::-1]), (0, PIXELS)]
)
def test_exif_orientation(tmp_path, tag, stored):
    exif = Image.Exif()
    exif[0x0112] = tag
    np.testing.assert_array_equal(read(save(tmp_path / "a.png", stored, exif=exif)), PIXELS)


@pytest.mark.parametrize("mode", ["L", "P", "RGBA", "CMYK"])
def test_other_colour_modes(tmp_path, mode):
    image = Image.fromarray(RED).convert(mode, palette=Image.Palette.ADAPTIVE)
    expected = np.full_like(RED, 81) if mode == "L" else RED
    np.testing.assert_array_equal(read(save(tmp_path / "a.tif", image)), expected)


def test_a_16_bit_ramp_stays_a_ramp(tmp_path):
    ramp = np.tile(np.linspace(0, 65535, 8).astype(np.uint16), (8, 1))
    np.testing.assert_allclose(read(save(tmp_path / "a.png", ramp))[0, :, 0], ramp[0] / 257, atol=1)


@pytest.mark.parametrize("shape", [(20, 500), (500, 20), (8, 8)])
def test_any_shape_follows_the_one_rule(tmp_path, shape):
    path = save(tmp_path / "a.png", noise(*shape, 3))
    expected = Image.open(path).resize((32, 32), Image.Resampling.BILINEAR)
    np.testing.assert_array_equal(read(path, 32), expected)
    assert read(path, 32, "center_crop").shape == (32, 32, 3)


def test_center_crop_keeps_the_middle_224_of_256(tmp_path):
    pixels = noise(256, 300, 3)
    ours = read(save(tmp_path / "a.png", pixels), 224, "center_crop")
    np.testing.assert_array_equal(ours, pixels[16:240, 38:262])


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "bztar", "xztar"])
def test_an_archive_equals_its_folder(photos, tmp_path, kind):
    archive = shutil.make_archive(tmp_path / "packed", kind, photos, "train")
    packed, plain = Sources().open(archive), Sources().open(str(photos / "train"))
    assert packed.classes() == plain.classes()
    assert [p.read() for p in packed.refs] == [p.read() for p in plain.refs]
    with open(archive, "r+b") as file:
        file.truncate(5000)
    with pytest.raises(UserError, match="cut short"):
        Sources().open(archive)


def test_links_in_a_tar_are_followed_within_it(tmp_path, log):
    original = save(tmp_path / "tree" / "a" / "1.png", PIXELS)
    (other := tmp_path / "tree" / "b").mkdir()
    (other / "hard.png").hardlink_to(original)
    (other / "soft.png").symlink_to("../a/1.png")
    (other / "away.png").symlink_to(save(tmp_path / "elsewhere.png", RED))
    images = Sources().open(shutil.make_archive(tmp_path / "packed", "gztar", tmp_path / "tree"))
    assert images.classes() == ["a", "b", "b"] and "b/away.png" in log.text
    assert {ref.read() for ref in images.refs} == {original.read_bytes()}


def test_an_archive_that_escapes_or_swells_is_refused(tmp_path, monkeypatch):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(tarfile.TarInfo("../escaped.png"), io.BytesIO())
    with pytest.raises(UserError, match="outside the archive"):
        Sources().open(str(tmp_path / "a.tar"))
    monkeypatch.setattr(limits, "FILE_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(3):
            archive.writestr(f"a/{number}.png", bytes(2**19))
    with pytest.raises(UserError, match="size limit"):
        Sources().open(str(tmp_path / "b.zip"))
    assert not (tmp_path.parent / "escaped.png").exists()


@pytest.mark.parametrize(
    "stored",
    [lambda x: x, lambda x: x.transpose(0, 3, 1, 2), lambda x: x[..., 0], lambda x: x / 255],
)
def test_array_layouts(tmp_path, stored):
    grey = noise(5, 8, 8, 1).repeat(3, axis=-1)
    np.save(tmp_path / "a.npy", stored(grey))
    np.savez(tmp_path / "a.npz", images=stored(grey), labels=[10, 2, 1, 2, 2])
    for name in ("a.npy", "a.npz"):
        images = Sources().open(str(tmp_path / name))
        np.testing.assert_array_equal(
            [image_io.resized(p.read(), 8, "squash") for p in images.refs], grey
        )
    assert (images.class_names, images.labels.tolist()) == (("1", "2", "10"), [2, 1, 0, 1, 1])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((2, 3, 8, 3), np.uint8), "not clearly"),
        (np.full((2, 8, 8, 3), 200.0), "Rescale"),
        (np.array([{}, {}]), "pickled"),
    ],
)
def test_unusable_arrays(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(UserError, match=message):
        Sources().open(str(tmp_path / "a.npy"))


def test_an_array_marks_no_class_as_a_list_does(tmp_path):
    np.savez(tmp_path / "a.npz", images=noise(4, 8, 8, 3), labels=[2, np.nan, -1, 1])
    assert Sources().open(str(tmp_path / "a.npz")).classes() == ["2", None, None, "1"]


@pytest.mark.parametrize("start", [b"", b"BZh9", b"\x1f\x8b", b"\xfd7zXZ\0", b"<html>"])
def test_an_archive_that_is_none(tmp_path, start):
    (tmp_path / "a.tar").write_bytes(start + b"?" * 40)
    with pytest.raises(UserError, match="not an archive"):
        Sources().open(str(tmp_path / "a.tar"))


def test_test_classes_are_matched_by_name(tmp_path, log):
    train = write_classes(tmp_path / "train", {"a": 2, "b": 3, "caf\u00e9": 1})
    (train / "empty").mkdir()
    test = write_classes(tmp_path / "test", {"b": 1, "cafe\u0301": 1})
    sets = known(train=train, test=test)
    assert (sets.train.counts().tolist(), sets.test.labels.tolist()) == ([2, 3, 1], [1, 2])
    assert "no image of: a" in log.text and "hold no images: empty" in log.text
    assert known(train=tmp_path).test.labels.tolist() == [1, 2]  # a folder of splits
    with pytest.raises(UserError, match="training lacks: stranger"):
        known(train=train, test=write_classes(test, {"stranger": 1}))


def test_classes_that_differ_only_in_spelling_are_named(photos, tmp_path, log):
    rows = [f"{photos}/ood/0{n}.png,{name}" for n, name in enumerate(["Robin", "robin", "wren"])]
    (tmp_path / "list.csv").write_text("\n".join(rows))
    assert (
        len(known(train=tmp_path / "list.csv", test=tmp_path / "list.csv").train.class_names) == 3
    )
    assert "'Robin' and 'robin'." in log.text


def test_images_with_no_class_folders_cannot_train(photos):
    with pytest.raises(UserError, match="folder for each class"):
        known(train=photos / "outliers")


def test_a_split_is_stratified_disjoint_and_seeded(photos):
    images = Sources().open(str(photos / "train"))
    parts = splits.stratified(images, [0.25, 0.5], seed=0)
    assert [part.counts().tolist() for part in parts] == [
        [3, 10, 1, 6, 2],
        [6, 20, 1, 12, 3],
        [3, 10, 1, 6, 1],
    ]
    assert sorted(p.name for part in parts for p in part.refs) == sorted(
        p.name for p in images.refs
    )
    assert splits.stratified(images, [0.25, 0.5], seed=0)[0].refs == parts[0].refs
    assert splits.stratified(images, [0.25, 0.5], seed=1)[0].refs != parts[0].refs


def test_sources_join_at_commas_but_an_existing_path_is_never_split(photos, tmp_path):
    odd = write_classes(tmp_path / "a,b", {"robin": 2, "new": 1})
    joined = Sources().open(f"{photos}/train,{odd}")
    counts = dict(zip(joined.class_names, joined.counts(), strict=True))
    assert (counts["robin"], counts["new"]) == (26, 1)
    assert Sources().named(f"x={odd},y=noise:blobs") == {"x": str(odd), "y": "noise:blobs"}


def test_noise_sets_have_the_papers_values():
    def values(kind):
        images = Sources().open(f"noise:{kind}")
        assert len(images) == 10_000
        pixels = np.stack([ref.read() for ref in images.refs[:30]]) / 255
        return (pixels - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)

    assert values("gaussian").std() == pytest.approx(0.4797, abs=0.005)  # 0.5, clipped at 2 sigma
    np.testing.assert_allclose(np.abs(values("rademacher")), 1, atol=0.01)
    blobs = values("blobs")
    assert set(np.unique(blobs > 0.49)) == {False, True}
    np.testing.assert_allclose(blobs[blobs <= 0.49], -1, atol=0.01)


@pytest.mark.parametrize("extra", ["nothing", "transparency", "exif"])
def test_a_png_of_the_wanted_size_is_read_as_one_of_any_other_size_is(extra):
    pixels, exif = np.random.default_rng(0).integers(0, 256, (8, 8, 3), np.uint8), Image.Exif()
    exif[0x0112] = 3
    options = {
        "transparency": {"transparency": tuple(pixels[0, 0].tolist())},
        "exif": {"exif": exif},
    }
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG", **options.get(extra, {}))
    expected = pixels[::-1, ::-1] if extra == "exif" else pixels.copy()
    if extra == "transparency":
        expected[0, 0] = 128
    np.testing.assert_array_equal(image_io.resized(file.getvalue(), 8, "squash"), expected)
