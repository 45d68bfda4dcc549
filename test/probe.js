// Uses the report as a reader would, and leaves what it saw with the page around it.

const seen = (parent.seen[window.name] = { errors: window.errors, frames: [], title: document.title });
const all = (query) => [...document.querySelectorAll(query)];
const texts = (query) => all(query).map((node) => node.textContent);
const onScreen = (query) => all(query).every((node) => {
  const { top, bottom, height } = node.getBoundingClientRect();
  return height > 0 && top >= -1 && bottom <= innerHeight + 1;
});
const slider = byId("slider"), map = byId("map");

seen.status = { kind: byId("status").className, text: texts("#verdict")[0], first: onScreen("#status") };
seen.overflows = document.documentElement.scrollWidth > innerWidth;
seen.side = byId("side-view")?.offsetHeight;
seen.lanes = all("#lanes .lane").map((lane) => [lane.firstChild.textContent,
  [...lane.lastChild.children].map((mark) => [mark.title, parseFloat(mark.style.left)])]);

// The text that each canvas draws.
const written = new Map(), fillText = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (text) {
  written.set(this.canvas, [...(written.get(this.canvas) ?? []), text]);
};
window.onresize();
CanvasRenderingContext2D.prototype.fillText = fillText;
seen.written = all("canvas").filter((canvas) => canvas.offsetHeight).map((canvas) => written.get(canvas));

const firstColour = (pixels, i) => pixels[i] < 40 && pixels[i + 2] > 150 && pixels[i + 3] > 50;
for (const value of slider ? [0, slider.max] : []) {
  slider.value = value;
  slider.dispatchEvent(new Event("input"));
  const pixels = map.getContext("2d").getImageData(0, 0, map.width, map.height).data;
  let painted = 0;
  for (let i = 0; i < pixels.length; i += 4) painted += firstColour(pixels, i);
  seen.frames.push({ painted, clock: texts("#clock")[0], states: texts("#states .state") });
}

function steer() {
  const shown = () => report.view.plot, { at } = report.view.frame.beacons[0];
  const pointer = ([x, y]) => ({ clientX: map.getBoundingClientRect().left + x, clientY: map.getBoundingClientRect().top + y });
  const moves = (event) => {
    const [before, width] = [shown().pixel(at), shown().box[1] - shown().box[0]];
    document.activeElement.dispatchEvent(event);
    return [...shown().pixel(at).map((value, axis) => value - before[axis]), (shown().box[1] - shown().box[0]) / width];
  };
  map.focus();
  seen.wheel = moves(new WheelEvent("wheel", { ctrlKey: true, deltaY: -1, ...pointer(shown().pixel(at)) }));
  byId("zoom-in").focus();
  seen.keys = ["ArrowRight", "ArrowUp", "+"].map((key) => moves(new KeyboardEvent("keydown", { key, bubbles: true })));
  all("#states button")[0].click();
  seen.offCentre = Math.hypot(at[0] - (shown().box[0] + shown().box[1]) / 2, at[1] - (shown().box[2] + shown().box[3]) / 2);
  seen.hover = [[0, 0], shown().pixel(at)].map((pixel) => {
    map.dispatchEvent(new PointerEvent("pointermove", pointer(pixel)));
    return byId("hover").hidden ? null : texts("#hover > div");
  });
  byId("zoom-fit").click();
}

if (slider) {
  if (all("#states li").length) steer();
  const whole = map.toDataURL();
  const after = (button) => (byId(button).click(), map.toDataURL() === whole);
  seen.unchanged = ["zoom-in", "zoom-fit"].map(after);
  scrollTo(0, byId("play").getBoundingClientRect().top + scrollY);
  seen.unchanged.push(after("play"));
  seen.playing = [slider.value, texts("#play")[0]];
  seen.together = onScreen("#map, #controls, #lanes");
  after("play");
  seen.sought = all("#warnings button").map((button) => (button.click(), texts("#clock")[0]));
}
const names = ["#beacons .name", "#residuals .name", "#robots .name"];
for (const query of [...names, "#counts td", "#warnings li", "#tiles dd", "b", "#outliers td", "#residuals small",
  "#residual-note", "#beacons tr:nth-child(2) td", "#calibration .meaning"]) seen[query] = texts(query);
seen.requests = performance.getEntriesByType("resource").length;
