"use strict";
// Asks for the night once a second, and shows it.

const POLL_MS = 1000;
const STALE_MS = 4000;
const byId = (id) => document.getElementById(id);

let night = null;
let epochs = [];
let spectra = [];
let marks = [];
let cueTimes = new Map();
let heardAt = Date.now();
let isRefused = false;

// Labels and names are the user's text: they only ever become text nodes.
function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// The token is passed on as it was typed.
function address(path, ...parts) {
  return `${path}?${[...parts, ...location.search.slice(1).split("&").filter((part) => part.startsWith("token="))].join("&")}`;
}

function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function duration(minutes) {
  if (minutes === null) return "–";
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${Math.floor(minutes % 60)} min`;
}

function clock(atS) {
  return new Date((night.clock.start_s + atS) * 1000).toISOString().slice(11, 16);
}

// What keeps the stage from being current, if anything does.
function trouble() {
  const silentS = Math.round((Date.now() - heardAt) / 1000);
  if (isRefused) return { title: "Token refused", why: "open the page again with the right one", link: "unknown" };
  if (night?.link === "ended") return { title: "Ended", why: "sleeprt has stopped" };
  if (silentS * 1000 > STALE_MS) return { title: "Stale", why: `no word from sleeprt for ${silentS} s`, link: "unknown" };
  if (night?.stalled) return { title: "Stale", why: "staging has stalled", link: "unknown" };
  if (night?.link === "lost") return { title: "Signal lost", why: "waiting for the device" };
  if (night?.link === "waiting") return { title: "No signal yet", why: "waiting for the device" };
  if (night?.no_usable_lead) return { title: "Signal lost", why: "no usable lead", traces: true };
  return null;
}

function drawCurrent(fault) {
  const epoch = night.current, shown = fault || night.is_back ? null : epoch;
  say("stage", shown?.stage ?? "–");
  byId("stage").style.color = night.classes[shown?.stage] ?? INK;
  if (shown) {
    const answer = epoch.interim ? "interim" : epoch.final ? "final" : "provisional";
    const quality = epoch.quality === "ok" ? "" : ` · ${epoch.quality}${epoch.reason.length < 70 ? `: ${epoch.reason}` : ""}`;
    const heart = epoch.heart_rate_bpm ? ` · ${Math.round(epoch.heart_rate_bpm)} bpm` : "";
    say("detail", `Epoch ${epoch.epoch} · ${clock(epoch.epoch * 30)}${heart} · ${answer}${quality}`);
  } else if (night.is_back && !fault) {
    say("detail", "The signal is back. The next stage comes within a minute");
  } else {
    const last = epochs.findLast((each) => each?.stage);
    say("detail", last ? `The last stage was ${last.stage}, at ${clock(last.onset_s)}` : "Waiting for the first stage");
  }
  byId("shares").replaceChildren(...Object.entries(night.classes).flatMap(([stage, colour]) => {
    const share = shown?.probabilities?.[stage];
    const bar = element("i");
    Object.assign(bar.style, { width: `${Math.max(2, 100 * (share ?? 0))}%`, background: colour });
    return [element("span", stage), bar, element("output", share === undefined ? "–" : `${Math.round(100 * share)}%`)];
  }));
}

function pair(name, state, className = "") {
  const item = element("li", "", className);
  item.append(element("span", name), element("span", state));
  return item;
}

// Replace a list only when it has changed, so that a screen reader does not repeat it, and a selection stays.
function fill(id, items) {
  const html = items.map((item) => item.outerHTML).join("");
  if (byId(id).innerHTML !== html) byId(id).replaceChildren(...items);
}

function drawTriggers(fault) {
  fill("triggers", night.triggers.map(({ name, rule, changes }) => {
    const last = changes.at(-1), isKnown = fault?.link !== "unknown", on = isKnown && last?.on;
    const state = isKnown ? `${on ? "ON" : "off"}${last ? ` since ${clock(last.at_s)}` : ""}` : "unknown";
    return Object.assign(pair(name, state, on ? "on" : ""), { title: rule });
  }));
  fill("cues", night.cues.map(({ name, rule, given, dropped, most }) => {
    const count = `${given}${most === null ? "" : ` of ${most}`} cue${(most ?? given) === 1 ? "" : "s"}`;
    const state = [count, dropped && `${dropped} dropped`, night.cues_paused && "paused"].filter(Boolean).join(", ");
    return Object.assign(pair(name, state), { title: rule });
  }));
}

function drawTotals() {
  const totals = night.totals;
  const rows = [
    ["Recorded", duration(totals.recording_min)],
    ["Asleep", duration(totals.sleep_min)],
    ["Efficiency", totals.efficiency_percent === null ? "–" : `${Math.round(totals.efficiency_percent)}%`],
    ["Sleep latency", duration(totals.sleep_latency_min)],
    ["Awakenings", totals.awakenings],
    ...Object.entries(totals.stage_min).map(([stage, minutes]) => [stage, duration(minutes)]),
    ["Unscored", duration(totals.unscored_min)],
  ];
  byId("totals").replaceChildren(...rows.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

function drawSignals() {
  const canvases = night.signals.map(() => element("canvas"));
  byId("signals").replaceChildren(...night.signals.map((signal, at) => {
    const box = element("div"), title = element("p"), figure = element("figure");
    const quality = signal.off ? "off" : signal.quality;
    const verdict = signal.reason ? `${quality}: ${signal.reason}` : quality;
    title.append(element("span", `${signal.label} (${signal.role})`), element("span", verdict, signal.reason ? "verdict faulty" : "verdict"));
    figure.append(canvases[at]);
    box.append(title, figure);
    return box;
  }));
  // A canvas has its size only once all are in the document.
  night.signals.forEach((signal, at) => drawTrace(canvases[at], signal));
}

function draw() {
  if (!night) return;
  say("source", night.title);
  say("notice", night.notice);
  say("zone", `(times ${night.clock.zone})`);
  byId("heat-key").hidden = night.is_of_heart;
  byId("heart-key").hidden = !night.is_of_heart;
  if (night.is_of_heart) byId("chart").ariaLabel = "Hypnodensity, hypnogram and heart rate";
  drawNight();
  drawTotals();
  drawSignals();
  drawMarks();
}

// Draws the faults. It also runs on a timer, so that they show when sleeprt no longer answers.
function watch() {
  const fault = trouble(), isHeard = night && fault?.link !== "unknown";
  const failing = isHeard ? night.failing.map((title) => `Failing: ${title}.`) : [];
  const leadsOff = isHeard && !fault ? night.leads_off : [];
  const warning = [
    ...(fault ? [`${fault.title}: ${fault.why}. There is no current stage.`] : []),
    ...leadsOff.map(({ label, reason }) => `Lead off: ${label} (${reason}).`),
    ...failing,
  ].join(" ");
  byId("alert").hidden = !warning;
  say("alert", warning);
  document.body.classList.toggle("stale", Boolean(fault));
  document.body.classList.toggle("no-signal", Boolean(fault) && !fault.traces);
  document.title = `${fault?.title ?? night?.current?.stage ?? "–"} · ${night?.title ?? "sleeprt"}`;
  watchAlarm([...(fault ? ["no stage"] : []), ...failing]);
  if (!night) return;
  const latency = night.current && !fault ? ` · latency ${night.current.latency_ms.toFixed(1)} ms` : "";
  say("status", `Link: ${fault?.traces ? "no usable lead" : fault?.link ?? night.link} · ${night.model}${latency}`);
  drawCurrent(fault);
  drawTriggers(fault);
}

// A whole night takes long over a slow link, so the request is given up only when no more of it comes.
async function ask(since) {
  const request = new AbortController();
  let timer = null;
  const waitAgain = () => {
    clearTimeout(timer);
    timer = setTimeout(() => request.abort(), STALE_MS);
  };
  waitAgain();
  const response = await fetch(address("api/night", `since=${since}`), { signal: request.signal });
  isRefused = response.status === 401;
  const watched = new TransformStream({
    transform(piece, onward) {
      waitAgain();
      onward.enqueue(piece);
    },
  });
  return new Response(response.body.pipeThrough(watched)).json();
}

async function poll() {
  try {
    let news = await ask(night?.revision ?? 0);
    if (night && news.run !== night.run) { // sleeprt was started again: ask for its whole night
      news = await ask(0);
      [epochs, spectra, marks, cueTimes] = [[], [], [], new Map()];
    }
    night = news;
    for (const epoch of news.epochs) epochs[epoch.epoch] = epoch;
    for (const [index, column] of news.spectrogram.columns) spectra[index] = atob(column);
    for (const { name, at_s: timesS } of news.cues) cueTimes.set(name, (cueTimes.get(name) ?? []).concat(timesS));
    marks = marks.concat(news.marks);
    draw();
    heardAt = Date.now();
  } catch {
    // watch() reports the lack of an answer.
  }
  setTimeout(poll, POLL_MS);
  watch();
}

addEventListener("resize", draw);
setInterval(watch, 500);
poll();
