// @ts-check
// The page of `cocl serve`. Names only ever become text nodes.
"use strict";

/** @param {string} tag @param {object} properties @param {(Node | string)[]} children */
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const percent = (/** @type {number} */ x) => `${Math.round(100 * x)}%`;

/** @param {File} file @returns {Promise<[string, string, ...string[]]>} kind, verdict and details */
async function ask(file) {
  const body = new FormData();
  body.append("file", file);
  const response = await fetch("predict", { method: "POST", body });
  const row = await response.json();
  if (!response.ok) return ["refused", "Refused", String(row.detail)];
  const details = [`The best known class is ${row.label}, at ${percent(row.confidence)}.`];
  if (row.candidates?.length > 1) details.push(`The candidates are ${row.candidates.join(", ")}.`);
  if (row.p_value !== null) details.push(`Of known photos, ${percent(row.p_value)} look less familiar than this one.`);
  return row.is_unknown ? ["unknown", "Unknown", ...details] : ["known", row.label, ...details];
}

/** @param {FileList | null | undefined} files */
async function send(files) {
  for (const file of Array.from(files ?? [])) {
    const caption = element("figcaption", {}, "Waiting…");
    const figure = element("figure", {}, element("img", { src: URL.createObjectURL(file), alt: "" }), caption);
    document.querySelector("#answers")?.prepend(figure);
    const failed = ["refused", "No answer", "The photo may be too large, or the server has stopped."];
    const [kind, verdict, ...details] = await ask(file).catch(() => failed);
    figure.className = kind;
    const lines = [...details, file.name].map((text) => element("p", {}, text));
    caption.replaceChildren(element("b", {}, verdict), ...lines);
  }
}

const chooser = /** @type {HTMLInputElement} */ (document.querySelector("input"));
chooser.onchange = () => (send(chooser.files), (chooser.value = ""));
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => {
  event.preventDefault();
  if (Array.from(event.dataTransfer?.items ?? []).some((item) => item.webkitGetAsEntry()?.isDirectory)) {
    const caption = element("figcaption", {}, element("b", {}, "That is a folder"), element("p", {}, "Open it, and drop its photos."));
    document.querySelector("#answers")?.prepend(element("figure", { className: "refused" }, caption));
  } else send(event.dataTransfer?.files);
};
fetch("model").then((response) => response.json()).then((model) => {
  document.querySelector("#classes")?.append(`This model knows ${model.classes.join(", ")}.`);
});
