"""python onnx_predict.py birds.onnx photo.jpg: needs only onnxruntime, NumPy and Pillow."""

import io
import json
import sys

import numpy as np
import onnxruntime
from PIL import Image, ImageCms, ImageOps

session = onnxruntime.InferenceSession(sys.argv[1])
notes = session.get_modelmeta().custom_metadata_map
image = ImageOps.exif_transpose(Image.open(sys.argv[2]))
profile = json.loads(notes["color_profiles"]) and image.info.get("icc_profile")
if profile and image.mode in ("RGB", "RGBA", "CMYK"):
    srgb, mode = ImageCms.createProfile("sRGB"), image.mode.replace("CMYK", "RGB")
    image = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode=mode)
if image.mode.startswith("I"):  # more than eight bits
    grey = np.interp(np.asarray(image), json.loads(notes["pixel_range"]), (0, 255))
    image = Image.fromarray(np.rint(grey).astype(np.uint8))
if image.has_transparency_data and (ground := json.loads(notes["ground"])):
    behind = Image.new("RGBA", image.size, tuple(ground))
    image = Image.alpha_composite(behind, image.convert("RGBA"))
image, box = image.convert("RGB"), None
if side := min(image.size) * float(notes["crop_fraction"]):  # 0 keeps the whole image
    left, top = (image.width - side) / 2, (image.height - side) / 2
    box = (left, top, left + side, top + side)
size, resampling = int(notes["image_size"]), Image.Resampling[notes["resampling"]]
pixels = np.asarray(image.resize((size, size), resampling, box))
label, is_unknown = session.run(["label", "is_unknown"], {"images": pixels[None]})
print(json.loads(notes["class_names"])[label[0]], "(but unknown)" if is_unknown[0] else "")
