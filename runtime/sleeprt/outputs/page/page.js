"use strict";

const POLL_MS = 1000;
const STALE_MS = 4000;
const INK = "#c9ced6";
const token = new URLSearchParams(location.search).get("token");
const byId = (id) => document.getElementById(id);

let night = null;
let epochs = [];
let heardAt = Date.now();

// Labels and names are the user's text: they only ever become text nodes.
function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function pen(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "12px system-ui, sans-serif";
  return { context, width, height };
}

function duration(minutes) {
  if (minutes === null) return "–";
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${Math.floor(minutes % 60)} min`;
}

function clock(index) {
  const start = epochs[0]?.time;
  const date = new Date(Date.parse(`${start ? start.slice(0, 19) : "2000-01-01T00:00:00"}Z`) + index * 30000);
  return date.toISOString().slice(11, 16);
}

function hatching(context) {
  const tile = Object.assign(document.createElement("canvas"), { width: 6, height: 6 });
  const line = tile.getContext("2d");
  line.strokeStyle = "#888";
  line.moveTo(0, 6);
  line.lineTo(6, 0);
  line.stroke();
  return context.createPattern(tile, "repeat");
}

function drawNight() {
  const { context, width, height } = pen(byId("chart"));
  const left = 46, split = height * 0.48, top = split + 18, bottom = height - 28;
  const span = Math.max(40, Math.ceil((epochs.length + 1) / 40) * 40);
  const x = (index) => Math.round(left + ((width - left) * index) / span);
  const rows = ["W", "REM", ...Object.keys(night.classes).slice(1, -1)];
  const y = (stage) => top + ((bottom - top) * rows.indexOf(stage)) / (rows.length - 1);

  for (const stage of rows) {
    context.fillStyle = "#262c34";
    context.fillRect(left, y(stage), width, 1);
    context.fillStyle = INK;
    context.fillText(stage, 0, y(stage) + 4);
  }
  context.fillText("100%", 0, 10);
  context.fillText("0%", 0, split);
  const stride = [10, 20, 60, 120, 240, 480].find((n) => x(n) - left > 64) ?? Math.ceil(span / 2880) * 720;
  for (let index = 0; x(index) < width - 30; index += stride) context.fillText(clock(index), x(index) - 4, height - 4);

  const hatch = hatching(context);
  epochs.forEach((epoch, index) => {
    const from = x(index), wide = Math.max(1, x(index + 1) - from);
    context.globalAlpha = epoch.final ? 1 : 0.4;
    if (!epoch.stage) {
      context.fillStyle = hatch;
      context.fillRect(from, 0, wide, bottom);
      return;
    }
    let level = split;
    for (const [stage, colour] of Object.entries(night.classes)) {
      const tall = epoch.probabilities[stage] * split;
      context.fillStyle = colour;
      context.fillRect(from, (level -= tall), wide, tall);
    }
    const before = epochs[index - 1]?.stage;
    context.fillStyle = "#69727e";
    if (before) context.fillRect(from, y(before), 1, y(epoch.stage) - y(before));
    context.fillStyle = night.classes[epoch.stage];
    context.fillRect(from, y(epoch.stage) - 3, wide, 6);
  });
  context.globalAlpha = 1;
  const open = epochs.findIndex((epoch) => epoch && !epoch.final);
  if (open >= 0) {
    context.strokeStyle = INK;
    context.setLineDash([4, 3]);
    context.strokeRect(x(open) + 0.5, 0.5, x(epochs.length) - x(open), bottom + 5);
  }
}

function drawCurrent() {
  const epoch = night.current;
  if (!epoch) return;
  byId("stage").textContent = epoch.stage ?? "–";
  byId("stage").style.color = night.classes[epoch.stage] ?? INK;
  const answer = epoch.interim ? "interim" : epoch.final ? "final" : "provisional";
  const fault = epoch.quality === "ok" ? "" : ` · ${epoch.quality}: ${epoch.reason}`;
  byId("detail").textContent = `Epoch ${epoch.epoch} · ${clock(epoch.epoch)} · ${answer}${fault}`;
  byId("shares").replaceChildren(...Object.entries(night.classes).flatMap(([stage, colour]) => {
    const share = epoch.probabilities?.[stage];
    const bar = element("i");
    Object.assign(bar.style, { width: `${Math.max(2, 100 * (share ?? 0))}%`, background: colour });
    return [element("span", stage), bar, element("output", share === undefined ? "–" : `${Math.round(100 * share)}%`)];
  }));
  document.title = `${epoch.stage ?? "–"} · ${night.source}`;
}

function drawTotals() {
  const totals = night.totals;
  const rows = [
    ["Recorded", duration(totals.recording_min)],
    ["Asleep", duration(totals.sleep_min)],
    ["Efficiency", totals.efficiency_percent === null ? "–" : `${Math.round(totals.efficiency_percent)}%`],
    ["Sleep latency", duration(totals.sleep_latency_min)],
    ...Object.entries(totals.stage_min).map(([stage, minutes]) => [stage, duration(minutes)]),
    ["Unscored", duration(totals.unscored_min)],
  ];
  byId("totals").replaceChildren(...rows.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

function drawSignals() {
  byId("signals").replaceChildren();
  for (const signal of night.signals) {
    const title = element("p"), canvas = element("canvas");
    const verdict = signal.reason ? `${signal.quality}: ${signal.reason}` : signal.quality;
    title.append(element("span", `${signal.label} (${signal.role})`), element("span", verdict, signal.reason ? "faulty" : ""));
    byId("signals").append(title, canvas);
    const { context, width, height } = pen(canvas);
    context.strokeStyle = "#8fa3b8";
    signal.trace.forEach((column, at) => {
      if (!column) return;
      const x = (at * width) / signal.trace.length;
      if (!signal.trace[at - 1]) context.moveTo(x, height * (1 - column[0] / 100));
      for (const level of column) context.lineTo(x, height * (1 - level / 100));
    });
    context.stroke();
  }
}

function draw() {
  if (!night) return;
  byId("source").textContent = night.source;
  byId("notice").textContent = night.notice;
  const latency = night.current ? ` · latency ${night.current.latency_ms.toFixed(1)} ms` : "";
  byId("status").textContent = `Link: ${night.link} · ${night.model}${latency}`;
  drawCurrent();
  drawNight();
  drawTotals();
  drawSignals();
}

function watch() {
  const silentMs = Date.now() - heardAt;
  let warning = "";
  if (night?.link === "ended") warning = "Ended: sleeprt has stopped. This is not the current stage.";
  else if (silentMs > STALE_MS) warning = `Stale: no word from sleeprt for ${Math.round(silentMs / 1000)} s. This is not the current stage.`;
  else if (night?.stalled) warning = "Stale: staging has stalled. This is not the current stage.";
  else if (night?.link === "lost") warning = "Signal lost: waiting for the device. This is not the current stage.";
  byId("alert").hidden = !warning;
  if (byId("alert").textContent !== warning) byId("alert").textContent = warning;
  document.body.classList.toggle("stale", Boolean(warning));
}

async function poll() {
  try {
    const query = new URLSearchParams({ since: night?.revision ?? 0, ...(token && { token }) });
    const response = await fetch(`api/night?${query}`, { signal: AbortSignal.timeout(STALE_MS) });
    const news = await response.json();
    if (night && news.run !== night.run) {
      [night, epochs] = [null, []]; // sleeprt was started again: ask for its whole night
    } else {
      night = news;
      for (const epoch of news.epochs) epochs[epoch.epoch] = epoch;
      draw();
      heardAt = Date.now();
    }
  } catch {
    // watch() shows the silence.
  }
  watch();
  setTimeout(poll, POLL_MS);
}

addEventListener("resize", draw);
setInterval(watch, 500);
poll();
