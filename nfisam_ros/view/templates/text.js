// Numbers and elements. Text only ever goes in as text nodes, so no name can become markup.

const KINDS = { odometry: "Odometry", ranges: "Ranges", between: "Ranges between beacons" };

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const metres = (number) => (number == null ? "–" : `${number.toFixed(Math.abs(number) < 0.1 ? 3 : 2)} m`);
const misread = (error) => `${metres(Math.abs(error))} ${error > 0 ? "long" : "short"}`;
const duration = (seconds) =>
  seconds < 1 ? `${Number((1000 * seconds).toPrecision(2))} ms` : `${count(Number(seconds.toFixed(1)))} s`;

// A graph with no times counts its poses.
const elapsed = (data, stamp) => stamp - (data.timed ? data.summary.start : 0);
const moment = (data, stamp) => (data.timed ? `${elapsed(data, stamp).toFixed(1)} s` : `Pose ${Math.round(stamp)}`);
const timeAxis = (data) => (data.timed ? "Time since the first keyframe (s)" : "Pose number");

// Why messages were dropped, and whether that is a fault.
function causeOf(data, label) {
  const known = data.causes.filter(([name]) => name === label);
  return { meaning: known.map(([, advice]) => advice).join(", or "), fault: known[0]?.[2] ?? true };
}

function element(tag, children = [], className = "") {
  const made = Object.assign(document.createElement(tag), className ? { className } : {});
  made.append(...[children].flat());
  return made;
}

const link = (children, onclick, title) => Object.assign(element("button", children, "link"), { onclick, title });
const row = (cells, tag = "td") => element("tr", cells.map((cell) => element(tag, cell)));
const glossary = (terms) => terms.map(([term, meaning]) => element("div", [element("dt", term), element("dd", meaning)]));

function nameTag({ name, colour }) {
  const tag = element("span", name, "name");
  tag.style.setProperty("--colour", colour);
  return tag;
}

function stateTag({ resolved }) {
  return resolved ? element("span", "resolved", "state resolved") : element("span", "unresolved", "state");
}
