// @ts-check
// The review page. Names from the data only ever become text nodes and attribute values.
"use strict";

/** @typedef {{path: string, label: string, suggested: string}} Photo */
/** @typedef {{path: string, action: string, label: string, md5: string}} Correction */
/** @typedef {{action: string, label?: string}} Choice The action "out" only leaves a cluster. */
/** @typedef {[string, Choice | null][]} Changes */
/** @typedef {{photo: Photo, node: HTMLElement, mark: HTMLElement, name?: HTMLElement}} Card */

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @type {{id: string, classes: string[], newCount: number, rejectedCount: number,
 *   clusters: {size: number, photos: Photo[]}[], borderline: Photo[], labels: Photo[],
 *   examples: [string, string[]][], images: [string, string | null][], earlier: Correction[],
 *   digests: [string, string][],
 *   notes: string[]}} */
const data = JSON.parse(find("#content").textContent ?? "");
const images = new Map(data.images), examples = new Map(data.examples);
const dialog = /** @type {HTMLDialogElement} */ (find("dialog"));
const labelBox = /** @type {HTMLInputElement} */ (find("#label"));

/** @type {Map<string, Choice>} */ let choices = new Map();
/** @type {Changes[]} */ let undos = [];
/** @type {Card[]} */ const cards = [];
/** @type {Card | undefined} */ let chosen;
let isKept = true;

/** @template {keyof HTMLElementTagNameMap} Tag
 *  @param {Tag} tag @param {object} properties @param {(Node | string)[]} children */
function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return /** @type {HTMLElementTagNameMap[Tag]} */ (node);
}

/** By these, a correction still finds its photo after the folder has moved. */
const digests = new Map(data.digests);

/** The earlier rounds' rows come too, so that one file is enough. */
function corrections() {
  const own = [...choices].map(([path, { action, label = "" }]) => (
    { path, action, label, md5: digests.get(path) ?? "" }));
  return [...data.earlier, ...own.filter((row) => row.action !== "out")];
}

function show() {
  /** @type {Record<string, string>} */
  const words = { label: "→ ", outlier: "outlier", exclude: "left out", out: "not in cluster" };
  for (const { photo, node, mark } of cards) {
    const { action = "", label = "" } = choices.get(photo.path) ?? {};
    node.dataset.action = action;
    node.classList.toggle("out", action === "out");
    mark.textContent = (words[action] ?? "") + label;
  }
  const rows = corrections();
  const names = new Set([...data.classes, ...rows.map((row) => row.label).filter(Boolean)]);
  find("#classes").replaceChildren(...[...names].map((value) => make("option", { value })));
  const warning = isKept ? "" : ". This browser cannot keep them, so save before you leave";
  find("#status").textContent = `Corrections: ${rows.length}${warning}`;
}

/** @param {Changes} changes */
function apply(changes) {
  for (const [path, choice] of changes) choice ? choices.set(path, choice) : choices.delete(path);
  try {
    localStorage.setItem(data.id, JSON.stringify([[...choices], undos.slice(-20)]));
  } catch {
    isKept = false;
  }
  show();
}

/** @param {Photo[]} photos @param {Choice | null} choice */
function decide(photos, choice) {
  undos.push(photos.map(({ path }) => [path, choices.get(path) ?? null]));
  apply(photos.map(({ path }) => [path, choice]));
}

/** @param {Card | undefined} card */
function choose(card) {
  if (!card) return;
  if (chosen) Object.assign(chosen.node, { ariaCurrent: "false", tabIndex: -1 });
  Object.assign(card.node, { ariaCurrent: "true", tabIndex: 0 });
  chosen = card;
  dialog.open ? enlarge(card.photo.path) : card.node.focus();
}

/** @param {string} path */
function enlarge(path) {
  find("dialog img").setAttribute("src", images.get(path) ?? "");
  find("dialog p").textContent = path;
  if (!dialog.open) dialog.showModal();
}

function save() {
  // An apostrophe keeps a spreadsheet from running a name; training takes it off again.
  const cell = (/** @type {string} */ text) =>
    `"${text.replace(/^(?=\s*[=+@-])/, "'").replaceAll('"', '""')}"`;
  const rows = corrections().map(
    (row) => `${cell(row.path)},${row.action},${cell(row.label)},${row.md5}\n`);
  const file = new Blob(["path,action,label,md5\n", ...rows], { type: "text/csv" });
  make("a", { href: URL.createObjectURL(file), download: "corrections.csv" }).click();
}

/** @param {string} path @param {object} properties */
const image = (path, properties = {}) =>
  make("img", { loading: "lazy", src: images.get(path) ?? "", alt: path, ...properties });

/** @param {Photo[]} photos @param {boolean} withLabel @param {HTMLElement} [name] */
function gallery(photos, withLabel, name) {
  const nodes = photos.map((photo) => {
    const mark = make("b"), file = photo.path.split(/[\\/]/).pop() ?? "";
    const caption = make("figcaption", {}, mark, withLabel ? `${photo.label}: ${file}` : file);
    const look = { className: "photo", title: photo.path, tabIndex: -1 };
    const card = { photo, mark, name, node: make("figure", look, image(photo.path), caption) };
    card.node.onfocus = () => choose(card);
    card.node.ondblclick = () => enlarge(photo.path);
    cards.push(card);
    return card.node;
  });
  return make("div", { className: "photos" }, ...nodes);
}

/** @param {string} role @param {string} name */
function known(role, name) {
  const some = (examples.get(name) ?? []).map((x) => image(x, { onclick: () => enlarge(x) }));
  return make("div", { className: "known" }, make("p", {}, role, make("b", {}, name)), ...some);
}

/** @param {{size: number, photos: Photo[]}} cluster @param {number} index */
function clusterSection({ size, photos }, index) {
  const hint = `Name for cluster ${index + 1}`;
  const name = make("input", { placeholder: hint, ariaLabel: hint, autocomplete: "off" });
  name.setAttribute("list", "classes");
  // A photo that has had a choice of its own is no longer the cluster's.
  const decideAll = (/** @type {Choice} */ choice) => {
    const members = photos.filter(({ path }) => "byCluster" in (choices.get(path) ?? { byCluster: 1 }));
    decide(members, Object.assign({ byCluster: true }, choice));
  };
  const button = (/** @type {string} */ text, /** @type {string} */ action) =>
    make("button", { type: "button", onclick: () => decideAll({ action }) }, text);
  const shown = size > photos.length ? `, of which ${photos.length} are shown` : "";
  const title = make("h3", {}, `Cluster ${index + 1}: ${size} photo${size > 1 ? "s" : ""}${shown}`);
  const buttons = [button("All outliers", "outlier"), button("Leave all out", "exclude")];
  const form = make("form", {}, title, name, make("button", {}, "Name all"), ...buttons);
  const nearest = known("Nearest known class: ", photos[0].suggested);
  const row = make("div", { className: "row" }, gallery(photos, false, name), nearest);
  form.onsubmit = (event) => {
    event.preventDefault();
    if (name.value.trim()) decideAll({ action: "label", label: name.value.trim() });
    choose(cards.find((card) => card.name === name));
  };
  return make("section", { className: "cluster" }, form, row);
}

/** @param {Photo} photo */
function doubtSection(photo) {
  const sides = [known("Labelled: ", photo.label), known("Suggested: ", photo.suggested)];
  const row = make("div", { className: "row" }, gallery([photo], false), ...sides);
  return make("section", { className: "doubt" }, row);
}

/** @param {number} step @param {boolean} byRow */
function move(step, byRow) {
  const start = chosen ? cards.indexOf(chosen) : -1;
  const top = (/** @type {number} */ n) => cards[n]?.node.getBoundingClientRect().top;
  let next = start + step;
  while (byRow && cards[next] && top(next) === top(start)) next += step;
  choose(cards[next]);
}

/** @param {(photo: Photo) => Choice | null} choiceFor */
const onChosen = (choiceFor) => () => chosen && decide([chosen.photo], choiceFor(chosen.photo));

/** @type {Record<string, () => unknown>} */
const keys = {
  a: onChosen((photo) => ({ action: "label", label: photo.suggested })),
  k: onChosen((photo) => ({ action: "label", label: photo.label })),
  x: onChosen(({ path }) => (choices.get(path)?.action === "out" ? null : { action: "out" })),
  o: onChosen(() => ({ action: "outlier" })),
  e: onChosen(() => ({ action: "exclude" })),
  l: () => labelBox.focus(),
  n: () => chosen?.name?.focus(),
  u: () => apply(undos.pop() ?? []),
  s: save,
  Enter: () => (dialog.open ? dialog.close() : chosen && enlarge(chosen.photo.path)),
  ArrowRight: () => move(1, false),
  ArrowLeft: () => move(-1, false),
  ArrowDown: () => move(1, true),
  ArrowUp: () => move(-1, true),
};

document.onkeydown = (event) => {
  if (event.target instanceof HTMLInputElement) {
    if (event.key === "Escape") choose(chosen);
    return;
  }
  if (event.target instanceof HTMLButtonElement && event.key === "Enter") return;
  const key = event.key.length === 1 ? event.key.toLowerCase() : event.key;
  const held = event.ctrlKey || event.metaKey || event.altKey;
  const act = held ? { z: keys.u, s: save }[key] : keys[key];
  if (act) event.preventDefault(), act();
};
for (const button of document.querySelectorAll("button"))
  button.onclick = keys[button.dataset.key ?? ""] ?? null;
find("#relabel").onsubmit = (event) => {
  event.preventDefault();
  if (labelBox.value.trim()) onChosen(() => ({ action: "label", label: labelBox.value.trim() }))();
  choose(chosen);
};
dialog.onclick = () => dialog.close();
dialog.onclose = () => choose(chosen);

const main = find("main");
find("#notes").append(...data.notes.map((note) => make("p", {}, note)));
if (data.newCount) {
  main.append(make("h2", {}, `Rejected: ${data.rejectedCount} of ${data.newCount} new photos`));
  main.append(...data.clusters.map(clusterSection));
  main.append(make("h2", {}, "Accepted, but closest to the threshold"), gallery(data.borderline, true));
}
main.append(make("h2", {}, `Training labels that may be wrong: ${data.labels.length}`));
main.append(...data.labels.map(doubtSection));
try {
  const [stored, steps] = JSON.parse(localStorage.getItem(data.id) ?? "[[], []]");
  [choices, undos] = [new Map(stored), steps];
} catch {
  isKept = false;
}
show();
