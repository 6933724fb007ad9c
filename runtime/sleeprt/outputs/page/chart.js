"use strict";
// The canvases: the night's chart, and each lead's trace.

const INK = "#c9ced6";
const HEART = "#ff7b8a";
const STRIP = 30;
const TICK_MINUTES = [5, 10, 15, 30, 60, 120, 180, 360, 720, 1440];

function pen(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "12px system-ui, sans-serif";
  return { context, width, height };
}

function heatColours(stops) {
  const parts = stops.map((stop) => [1, 3, 5].map((at) => parseInt(stop.slice(at, at + 2), 16)));
  return Array.from({ length: 256 }, (_, shade) => {
    const place = (shade / 256) * (stops.length - 1), below = Math.floor(place);
    const mixed = parts[below].map((value, at) => value + (parts[below + 1][at] - value) * (place - below));
    return [...mixed, shade ? 255 : 0];
  });
}

function spectrogramImage() {
  const { rows, colours } = night.spectrogram, palette = heatColours(colours);
  const image = Object.assign(document.createElement("canvas"), { width: spectra.length, height: rows });
  const pixels = new ImageData(spectra.length, rows);
  spectra.forEach((column, index) => {
    for (let row = 0; row < rows; row++) pixels.data.set(palette[column.charCodeAt(row)], 4 * ((rows - 1 - row) * spectra.length + index));
  });
  image.getContext("2d").putImageData(pixels, 0, 0);
  return image;
}

// A row for each trigger, each cue rule, and the marks. Spans are in seconds.
function stripsOf() {
  const moments = (timesS) => timesS.map((atS) => [atS, atS]);
  const triggers = night.triggers.map(({ name, changes }) => ({
    name,
    colour: "#00b884",
    spans: changes.flatMap(({ on, at_s: atS }, at) => (on ? [[atS, changes[at + 1]?.at_s ?? epochs.length * 30]] : [])),
  }));
  const cues = night.cues.map(({ name }) => ({ name: `${name} (cues)`, colour: "#fff", spans: moments(cueTimes.get(name)) }));
  const marked = { name: "marks", colour: "#b9a3ff", spans: moments(marks.map((mark) => mark.at_s)) };
  return [...triggers, ...cues, ...(marks.length ? [marked] : [])];
}

// Names stand above their rows, where long ones that begin alike can be read whole.
function drawStrips(context, strips, x, top, width) {
  strips.forEach(({ name, colour, spans }, row) => {
    const y = top + row * STRIP;
    context.fillStyle = INK;
    context.fillText(name, x(0), y + 12, width - x(0));
    context.fillStyle = "#20262e";
    context.fillRect(x(0), y + 17, width, 10);
    context.fillStyle = colour;
    for (const [fromS, toS] of spans) context.fillRect(x(fromS), y + 17, Math.max(spans.length > 50 ? 1 : 2, x(toS) - x(fromS)), 10);
  });
}

// A line that breaks where an epoch has no rate.
function drawHeartRate(context, x, top, floor) {
  const rates = epochs.map((epoch) => epoch.heart_rate_bpm), known = rates.filter(Boolean);
  if (!known.length) return;
  const low = 10 * Math.floor(Math.min(...known) / 10), high = 10 * Math.floor(Math.max(...known) / 10) + 10;
  const y = (bpm) => floor - ((floor - top) * (bpm - low)) / (high - low);
  context.fillStyle = INK;
  context.fillText(high, 0, top + 10);
  context.fillText("bpm", 0, (top + floor) / 2 + 5);
  context.fillText(low, 0, floor);
  context.strokeStyle = HEART;
  context.beginPath();
  rates.forEach((bpm, index) => {
    if (!bpm) return;
    context[rates[index - 1] ? "lineTo" : "moveTo"](x(index), y(bpm));
    context.lineTo(x(index + 1), y(bpm));
  });
  context.stroke();
}

// Ticks fall on round clock times.
function drawTicks(context, x, spanS, floor) {
  const stepS = 60 * (TICK_MINUTES.find((minutes) => x(60 * minutes) - x(0) > 56) ?? 1440 * Math.ceil(spanS / 345600));
  context.textAlign = "center";
  for (let atS = (stepS - (night.clock.start_s % stepS)) % stepS; x(atS) < x(spanS) - 18; atS += stepS) {
    context.fillStyle = "#262c34";
    context.fillRect(x(atS), 0, 1, floor);
    context.fillStyle = INK;
    context.fillRect(x(atS), floor, 1, 5);
    context.fillText(clock(atS), x(atS), floor + 19);
  }
  context.textAlign = "start";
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
  const strips = stripsOf(), stripsHeight = strips.length * STRIP;
  byId("chart").style.setProperty("--strips", `${stripsHeight}px`);
  const { context, width, height } = pen(byId("chart"));
  const left = 46, floor = height - 24, room = floor - stripsHeight;
  const split = room * 0.3, top = split + 16, bottom = room * 0.62, heatTop = floor - room * 0.38 + 14;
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
  drawTicks(context, (atS) => x(atS / 30), span * 30, floor);
  drawStrips(context, strips, (atS) => x(atS / 30), bottom + 10, width);
  if (spectra.length) {
    context.fillStyle = INK;
    context.fillText(`${night.spectrogram.top_hz} Hz`, 0, heatTop + 10);
    context.fillText("0 Hz", 0, floor);
    context.imageSmoothingEnabled = false;
    context.drawImage(spectrogramImage(), left, heatTop, x(spectra.length) - left, floor - heatTop);
  }
  drawHeartRate(context, x, heatTop, floor);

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

function drawTrace(canvas, { trace, span_uv: spanUv }) {
  const { context, width, height } = pen(canvas);
  const wide = width - (spanUv ? 58 : 0), y = (level) => 2 + (height - 4) * (1 - level / 100);
  context.strokeStyle = "#8fa3b8";
  trace.forEach((column, at) => {
    if (!column) return;
    const x = (at * wide) / trace.length;
    if (!trace[at - 1]) context.moveTo(x, y(column[0]));
    for (const level of column) context.lineTo(x, y(level));
  });
  context.stroke();
  if (!spanUv) return;
  const decade = 10 ** Math.floor(Math.log10(spanUv * 0.8));
  const barUv = [5, 2, 1].map((step) => step * decade).find((size) => size <= spanUv * 0.8);
  const tall = ((height - 4) * barUv) / spanUv;
  context.fillStyle = INK;
  context.fillRect(wide + 6, (height - tall) / 2, 2, tall);
  context.fillText(`${Number(barUv.toPrecision(1))} µV`, wide + 12, height / 2 + 4, 46);
}
