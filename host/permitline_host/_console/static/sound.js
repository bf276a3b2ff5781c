// A tone pattern for each level, repeated until the alarm is acknowledged or the data returns.

import { redraw } from "./dom.js";

const PATTERNS = {
  major: { hertz: [988, 740, 988, 740], everyMs: 2500 },
  invalid: { hertz: [523, 392, 294], everyMs: 5000 },
  minor: { hertz: [659, 659], everyMs: 10000 },
  caution: { hertz: [523], everyMs: 30000 },
};
const NOTE_S = 0.16;

let audio = null;
let played = { level: null, at: 0 };

export const sound = {
  on: localStorage.getItem("sound") !== "off",
  /** Browsers keep a page silent until somebody has clicked or typed in it. */
  get blocked() {
    return audio?.state !== "running";
  },
  toggle() {
    this.on = this.blocked || !this.on;
    localStorage.setItem("sound", this.on ? "on" : "off");
  },
};

function wake() {
  audio ??= Object.assign(new AudioContext(), { onstatechange: redraw });
  audio.resume();
}

function play(hertz) {
  hertz.forEach((frequency, index) => {
    const start = audio.currentTime + index * NOTE_S;
    const [tone, gain] = [
      new OscillatorNode(audio, { frequency }),
      new GainNode(audio, { gain: 0 }),
    ];
    gain.gain.setValueAtTime(0, start);
    gain.gain.linearRampToValueAtTime(0.25, start + 0.01);
    gain.gain.linearRampToValueAtTime(0, start + NOTE_S);
    tone.connect(gain).connect(audio.destination);
    tone.start(start);
    tone.stop(start + NOTE_S);
  });
}

/** Call it often, with the level that should be heard, if any. */
export function announce(wanted) {
  const level = sound.on && !sound.blocked ? wanted : null;
  if (level === played.level && !(performance.now() - played.at > PATTERNS[level]?.everyMs)) return;
  played = { level, at: performance.now() };
  if (level) play(PATTERNS[level].hertz);
}

export function startSound() {
  for (const gesture of ["click", "keyup"]) addEventListener(gesture, wake);
  // A control room's browser may be set to allow sound from the start.
  setTimeout(wake, 1500);
}
