"use strict";
// Once armed, the alarm rings when a fault has lasted for the set time. It works even if sleeprt has stopped.

const MIN_RECOVERY_MS = 10000; // a shorter recovery does not end the fault
const TRIAL_S = 0.6;

let siren = null; // while armed
const faults = new Map(); // by name: since when, when it was last seen, and whether it is silenced

// It beeps on the audio clock, since a hidden tab's timers are slowed.
function makeSiren() {
  const context = new AudioContext();
  const tone = new OscillatorNode(context, { type: "square", frequency: 880 });
  const beat = new OscillatorNode(context, { type: "square", frequency: 2 });
  const beeps = new GainNode(context, { gain: 0.5 }), volume = new GainNode(context, { gain: 0 });
  beat.connect(new GainNode(context, { gain: 0.5 })).connect(beeps.gain);
  tone.connect(beeps).connect(volume).connect(context.destination);
  tone.start();
  beat.start();
  return { context, volume, trialEndsS: context.currentTime + TRIAL_S };
}

async function keepScreenOn() {
  if (!siren || document.hidden) return;
  const own = siren;
  own.screen = await navigator.wakeLock?.request("screen").catch(() => null);
  if (own !== siren) own.screen?.release();
}

// Each fault has its own time and its own silence, which ends when that fault does.
function watchAlarm(names) {
  const now = Date.now();
  for (const name of names) {
    if (!faults.has(name)) faults.set(name, { since: now, isSilenced: false });
    faults.get(name).seenAt = now;
  }
  for (const [name, fault] of faults) {
    if (names.includes(name)) continue;
    fault.isSilenced = false;
    if (now - fault.seenAt > MIN_RECOVERY_MS) faults.delete(name);
  }
  const present = names.map((name) => faults.get(name));
  for (const fault of present) fault.isDue = now - fault.since >= 1000 * byId("alarm-after").value;
  const isSilenced = present.some((fault) => fault.isSilenced);
  const isRinging = Boolean(siren) && present.some((fault) => fault.isDue && !fault.isSilenced);
  document.body.classList.toggle("ringing", isRinging);
  byId("silence").hidden = !isRinging;
  byId("arm").setAttribute("aria-pressed", Boolean(siren));
  say("arm", siren ? "Armed" : "Arm");
  if (!siren) return say("alarm-state", "Off. Arming it gives a trial beep.");
  const { context, volume, trialEndsS } = siren;
  volume.gain.value = isRinging || context.currentTime < trialEndsS ? 0.8 : 0;
  if (context.state !== "running") {
    context.resume();
    return say("alarm-state", "The browser has blocked the sound. Arm it again.");
  }
  say("alarm-state", isSilenced ? "Silenced until the next fault." : "Keep this tab in front, and the screen on.");
}

document.getElementById("arm").addEventListener("click", () => {
  siren?.context.close();
  siren?.screen?.release();
  siren = siren ? null : makeSiren();
  for (const fault of faults.values()) fault.isSilenced = false;
  keepScreenOn();
  watch();
});
document.getElementById("silence").addEventListener("click", () => {
  for (const fault of faults.values()) fault.isSilenced = fault.isDue;
  watch();
});
document.addEventListener("visibilitychange", keepScreenOn);
