// @ts-check
// The review page. Names from the data only ever become text nodes and attribute values.
"use strict";

/** @typedef {{path: string, label: string, suggested: string}} Photo */
/** @typedef {{path: string, action: string, label: string, md5: string}} Correction */
/** @typedef {{action: string, label?: string, md5?: string, byCluster?: boolean, before?: Choice}} Choice
 *  The action "out" only leaves a cluster, and "none" withdraws an earlier round's correction. */
/** @typedef {[string, Choice | null][]} Changes */
/** @typedef {{photo: Photo, node: HTMLElement, mark: HTMLElement, name?: HTMLElement, menu?: HTMLSelectElement}} Card */

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @type {{id: string, classes: string[], newCount: number, rejectedCount: number,
 *   clusters: {size: number, photos: Photo[]}[], borderline: Photo[], labels: Photo[],
 *   asked: Photo[], corrected: Photo[], examples: [string, string[]][], images: [string, string | null][],
 *   earlier: Correction[], digests: [string, string][], notes: string[]}} */
const data = JSON.parse(find("#content").textContent ?? "");
const images = new Map(data.images), examples = new Map(data.examples);
const earlier = new Map(data.earlier.map((row) => [row.path, row]));
const dialog = /** @type {HTMLDialogElement} */ (find("dialog"));
const labelBox = /** @type {HTMLInputElement} */ (find("#label"));
const largeBox = /** @type {HTMLInputElement} */ (find("dialog input"));

/** @type {Map<string, Choice>} */ let choices = new Map();
/** @type {Changes[]} */ let undos = [], redos = /** @type {Changes[]} */ ([]);
/** @type {Card[]} */ const cards = [];
/** What each box does with its text.
 *  @type {Map<HTMLInputElement, (text: string) => unknown>} */
const boxes = new Map();
/** @type {Card | undefined} */ let chosen;
let isKept = true;
/** Whether the last step is text that is still in its box. */
let isProvisional = false;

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
  const rows = new Map(earlier);
  for (const [path, { action, label = "", md5 = "" }] of choices) {
    if (action !== "out") rows.delete(path);
    if (action !== "out" && action !== "none") rows.set(path, { path, action, label, md5 });
  }
  return [...rows.values()];
}

function show() {
  /** @type {Record<string, string>} */
  const words = { label: "→ ", outlier: "outlier", exclude: "left out", out: "not in cluster", none: "withdrawn" };
  for (const { photo, node, mark, menu } of cards) {
    const { action = "", label = "" } = choices.get(photo.path) ?? earlier.get(photo.path) ?? {};
    node.dataset.action = action;
    node.classList.toggle("out", action === "out");
    node.classList.toggle("new", action === "label" && !data.classes.includes(label));
    mark.textContent = (words[action] ?? "") + label;
    if (menu) menu.selectedIndex = action === "outlier" ? menu.length - 1 : data.classes.indexOf(label) + 1;
  }
  const rows = corrections();
  const names = new Set([...data.classes, ...rows.map((row) => row.label).filter(Boolean)]);
  find("dialog b").textContent = largeBox.hidden ? "" : chosen?.mark.textContent ?? "";
  find("#classes").replaceChildren(...[...names].map((value) => make("option", { value })));
  const warning = isKept ? "" : ". This browser cannot keep them, so save before you leave";
  const added = [...names].slice(data.classes.length);
  const count = data.asked.length ? `Labelled: ${rows.length} of ${data.asked.length}` : `Corrections: ${rows.length}`;
  find("#status").textContent = count + (added.length ? `. New classes: ${added.join(", ")}` : "") + warning;
}

/** The browser keeps each photo's choice apart, so that two tabs, or a page that is written again
 *  with other photos, add to the run's corrections and never replace them. */
const prefix = `${data.id}:`;

/** @param {() => void} act */
function withStorage(act) {
  try {
    act();
  } catch {
    isKept = false;
  }
  show();
}

function restore() {
  const keys = Object.keys(localStorage).filter((key) => key.startsWith(prefix)).sort();
  choices = new Map(keys.map((key) => [key.slice(prefix.length), JSON.parse(localStorage[key])]));
}

/** Takes the last step of one list, and puts its reverse on the other.
 *  @param {Changes[]} from @param {Changes[]} to */
function apply(from, to) {
  const changes = from.pop() ?? [];
  if (changes.length) to.push(changes.map(([path]) => [path, choices.get(path) ?? null]));
  for (const [path, choice] of changes) choice ? choices.set(path, choice) : choices.delete(path);
  withStorage(() => {
    for (const [path, choice] of changes)
      choice ? localStorage.setItem(prefix + path, JSON.stringify(choice)) : localStorage.removeItem(prefix + path);
    sessionStorage.setItem(data.id, JSON.stringify([undos.slice(-20), redos.slice(-20)]));
  });
}

/** @param {Photo[]} photos @param {Choice | null} choice */
function decide(photos, choice) {
  redos = [];
  apply([photos.map(({ path }) => [path, choice && { ...choice, md5: digests.get(path) }])], undos);
}

/** Text that was typed counts, whether or not Enter followed it. If it `stays` in its box, as when
 *  another tab comes to the front, it can still be finished or cancelled. */
function commit(stays = false) {
  if (isProvisional) apply(undos, []);
  isProvisional = false;
  for (const [box, use] of boxes) {
    const text = box.value.trim(), steps = undos.length;
    if (!stays) box.value = "";
    if (text) use(text);
    isProvisional ||= stays && undos.length > steps;
  }
}

function cancel() {
  for (const box of boxes.keys()) box.value = "";
  commit();
}

/** @param {Card | undefined} card */
function choose(card) {
  commit();
  if (!card) return;
  if (chosen) Object.assign(chosen.node, { ariaCurrent: "false", tabIndex: -1 });
  Object.assign(card.node, { ariaCurrent: "true", tabIndex: 0 });
  chosen = card;
  dialog.open ? enlarge(card.photo.path) : card.node.focus();
}

/** @param {string} path */
function enlarge(path, mayLabel = true) {
  largeBox.hidden = !mayLabel;
  find("dialog img").setAttribute("src", images.get(path) ?? "");
  find("dialog p").textContent = path;
  if (!dialog.open) dialog.showModal();
  show();
}

function save() {
  commit();
  if (isKept) withStorage(restore);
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
  const some = (examples.get(name) ?? []).filter((x) => images.get(x)).map((x) => image(x, { onclick: () => enlarge(x, false) }));
  return make("div", { className: "known" }, make("p", {}, role, make("b", {}, name)), ...some);
}

/** @param {{size: number, photos: Photo[]}} cluster @param {number} index */
function clusterSection({ size, photos }, index) {
  const hint = `Name for cluster ${index + 1}`;
  const name = make("input", { placeholder: hint, ariaLabel: hint, autocomplete: "off" });
  name.setAttribute("list", "classes");
  // A photo that has had a choice of its own is no longer the cluster's.
  const decideAll = (/** @type {Choice} */ choice) => {
    const members = photos.filter(({ path }) => (choices.get(path) ?? { byCluster: true }).byCluster);
    decide(members, { ...choice, byCluster: true });
  };
  boxes.set(name, (label) => decideAll({ action: "label", label }));
  const button = (/** @type {string} */ text, /** @type {string} */ action) =>
    make("button", { type: "button", onclick: () => (decideAll({ action }), leave()) }, text);
  const leave = () => choose(cards.find((card) => card.name === name));
  const shown = size > photos.length ? `, of which ${photos.length} are shown` : "";
  const title = make("h3", {}, `Cluster ${index + 1}: ${size} photo${size > 1 ? "s" : ""}${shown}`);
  const buttons = [button("All outliers", "outlier"), button("Leave all out", "exclude")];
  const form = make("form", {}, title, name, make("button", {}, "Name all"), ...buttons);
  const nearest = known("Nearest known class: ", photos[0].suggested);
  const row = make("div", { className: "row" }, gallery(photos, false, name), nearest);
  form.onsubmit = (event) => (event.preventDefault(), leave());
  return make("section", { className: "cluster" }, form, row);
}

/**
 * The photos that have one label and one suggestion.
 * @param {Photo[]} photos
 */
function doubtSection(photos) {
  const { label, suggested } = photos[0];
  const button = (/** @type {string} */ text, /** @type {string} */ name) =>
    make("button", { type: "button", onclick: () => decide(photos, { action: "label", label: name }) }, text + name);
  const buttons = [button("Move all to ", suggested), button("Keep all as ", label)];
  const sides = [known("Labelled: ", label), known("Suggested: ", suggested)];
  const row = make("div", { className: "row" }, gallery(photos, false), ...sides);
  return make("section", { className: "doubt" }, make("form", {}, ...buttons), row);
}

function askedSection() {
  const photos = gallery(data.asked, false);
  for (const card of cards) {
    const texts = ["Choose…", ...data.classes, "None of these classes"];
    const menu = make("select", { ariaLabel: `Class of ${card.photo.path}` }, ...texts.map((x) => make("option", {}, x)));
    menu.onchange = () => {
      const label = data.classes[menu.selectedIndex - 1];
      decide([card.photo], !menu.selectedIndex ? null : label === undefined ? { action: "outlier" } : { action: "label", label });
    };
    card.node.append((card.menu = menu), make("small", {}, `Suggested: ${card.photo.suggested}`));
  }
  const legend = make("div", { className: "row" }, ...[...examples.keys()].filter((name) => examples.get(name)?.some((x) => images.get(x))).map((name) => known("", name)));
  return make("section", { className: "asked" }, legend, photos);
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

/** Takes a photo out of its cluster, or puts it back with what the cluster has become.
 *  @param {Photo} photo @returns {Choice | null} */
function toggled({ path }) {
  const own = choices.get(path);
  if (!chosen?.name) return earlier.has(path) ? { action: "none" } : null;
  if (own?.action !== "out") return { action: "out", before: own };
  const others = cards.filter((card) => card.name && card.name === chosen?.name);
  const shared = others.map((card) => choices.get(card.photo.path)).find((x) => x?.byCluster);
  return (own.before && !own.before.byCluster ? own.before : shared ?? own.before) ?? null;
}

/** @type {Record<string, () => unknown>} */
const keys = {
  a: onChosen(({ suggested }) => (suggested ? { action: "label", label: suggested } : null)),
  // In a cluster no photo shows a label of its own to keep.
  k: () => chosen && !chosen.name && decide([chosen.photo], { action: "label", label: chosen.photo.label }),
  x: onChosen(toggled),
  o: onChosen(() => ({ action: "outlier" })),
  e: onChosen(() => ({ action: "exclude" })),
  n: () => chosen?.name?.focus(),
  u: () => apply(undos, redos),
  r: () => apply(redos, undos),
  s: save,
  Enter: () => (dialog.open ? dialog.close() : chosen && enlarge(chosen.photo.path)),
  ArrowRight: () => move(1, false),
  ArrowLeft: () => move(-1, false),
  ArrowDown: () => move(1, true),
  ArrowUp: () => move(-1, true),
};

document.onkeydown = (event) => {
  const { key, target } = event, letter = event.code.replace("Key", "").toLowerCase();
  const isInBox = target instanceof HTMLInputElement, isTyping = isInBox && target.value !== "";
  const isCommand = (event.ctrlKey || event.metaKey) && !event.altKey;
  /** @type {(() => unknown) | undefined} */ let act;
  if (isCommand) act = { s: save, ...(!isTyping && { z: event.shiftKey ? keys.r : keys.u, y: keys.r }) }[key.toLowerCase()];
  else if (event.altKey && !event.ctrlKey) act = isTyping || letter.length > 1 ? undefined : keys[letter];
  else if (key === "Escape") act = () => (cancel(), dialog.open ? dialog.close() : choose(chosen));
  else if (target instanceof HTMLSelectElement || (target instanceof HTMLButtonElement && (key === "Enter" || key === " "))) return;
  // A letter is always the start of a name, and never a shortcut.
  else if (key.length === 1 && !isInBox) chosen && (dialog.open ? largeBox : labelBox).focus();
  else if (dialog.open) act = key === "Enter" ? (isTyping ? commit : keys.Enter) : key.length > 1 && !isTyping && !largeBox.hidden ? keys[key] : undefined;
  else if (!isInBox) act = keys[key];
  if (act) event.preventDefault(), act();
};
for (const button of document.querySelectorAll("button[data-key]")) {
  const { key = "" } = /** @type {HTMLElement} */ (button).dataset;
  // The focus leaves the button, or Enter would press it again.
  button.addEventListener("click", () => (/** @type {HTMLElement} */ (button).blur(), choose(chosen), keys[key]()));
}
for (const box of [labelBox, largeBox]) boxes.set(box, (label) => onChosen(() => ({ action: "label", label }))());
find("#relabel").onsubmit = (event) => (event.preventDefault(), choose(chosen));
dialog.onclick = (/** @type {Event} */ event) => event.target !== largeBox && dialog.close();
dialog.onclose = () => choose(chosen);
document.addEventListener("focusout", (event) => document.hasFocus() && event.target instanceof HTMLInputElement && commit());
window.addEventListener("pagehide", () => commit());
window.addEventListener("blur", () => commit(true));
window.addEventListener("storage", () => isKept && withStorage(restore));
window.addEventListener("focus", () => isKept && withStorage(restore));

const main = find("main");
find("#notes").append(...data.notes.map((note) => make("p", {}, note)));
if (data.newCount) {
  main.append(make("h2", {}, `Rejected: ${data.rejectedCount} of ${data.newCount} new photos`));
  main.append(...data.clusters.map(clusterSection));
  main.append(make("h2", {}, "Accepted, but closest to the threshold"), gallery(data.borderline, true));
}
if (data.asked.length) main.append(askedSection());
else main.append(make("h2", {}, `Training labels that may be wrong: ${data.labels.length}`));
/** @type {Map<string, Photo[]>} */ const pairs = new Map();
for (const photo of data.labels) {
  const pair = JSON.stringify([photo.label, photo.suggested]);
  pairs.set(pair, [...(pairs.get(pair) ?? []), photo]);
}
main.append(...[...pairs.values()].map(doubtSection));
if (data.corrected.length)
  main.append(make("h2", {}, `Corrected in earlier rounds: ${data.earlier.length}`), gallery(data.corrected, false));
withStorage(() => {
  restore();
  [undos, redos] = JSON.parse(sessionStorage.getItem(data.id) ?? "[[], []]");
});
