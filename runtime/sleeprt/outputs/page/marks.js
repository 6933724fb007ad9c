"use strict";
// The buttons that send marks, and the list of those that sleeprt has accepted.

const MARK_TITLES = { lights_off: "Lights off", lights_on: "Lights on", pause: "Cues paused", resume: "Cues resumed" };
const MOST_MARKS_LISTED = 100;

function drawMarks() {
  const isPaused = night.cues_paused;
  Object.assign(byId("pause"), { hidden: !night.cues.length, value: isPaused ? "resume" : "pause" });
  say("pause", isPaused ? "Resume cues" : "Pause cues");
  fill("marks", marks.slice(-MOST_MARKS_LISTED).reverse().map(({ kind, at_s: atS, text }) => (
    pair(clock(atS), MARK_TITLES[kind] ?? `Note: ${text}`)
  )));
}

async function sendMark(button, kind, text = "") {
  let fault = "";
  button.disabled = true;
  try {
    const response = await fetch(address("api/marks"), {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ kind, text }),
      referrerPolicy: "strict-origin", // under no-referrer, some browsers hide the origin that the server checks
      signal: AbortSignal.timeout(STALE_MS),
    });
    if (!response.ok) fault = `Not marked. ${await response.text()}`;
  } catch {
    fault = "No answer from sleeprt. Unless the mark is listed below, it was not saved. Try again.";
  }
  button.disabled = false;
  say("mark-fault", fault);
  return !fault;
}

for (const button of document.querySelectorAll("#marking [type=button]")) {
  button.addEventListener("click", () => sendMark(button, button.value));
}
document.getElementById("marking").addEventListener("submit", async (event) => {
  event.preventDefault();
  const note = byId("note"), text = note.value;
  if (text.trim() && (await sendMark(note.nextElementSibling, "note", text)) && note.value === text) note.value = "";
});
