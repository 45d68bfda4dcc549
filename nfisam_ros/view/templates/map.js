// The map with its time slider. `#frame=3` in the address opens that frame.

const ROBOT = [[11, 0], [-7, 7], [-3, 0], [-7, -7]];
const DIAMOND = [[6, 0], [0, 6], [-6, 0], [0, -6]];
const LOOK_AHEAD = 8; // Frames that the view also holds, so that it does not jump at each one.
const FRAME_MILLISECONDS = 140;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOM_KEYS = { "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "zoom-fit" };
const KEY_PIXELS = 60, HOVER_PIXELS = 14;

// A lone robot has no entry.
const robotNamed = (data, name) => data.robots.find((robot) => robot.name === name);

class MapView {
  constructor(data) {
    this.data = data;
    this.canvas = byId("map");
    this.slider = byId("slider");
    this.boxes = data.frames.map((frame) => corners(this.extent(frame)));
    this.chosenBox = null; // Set once the reader pans or zooms.
    this.timer = null;
    this.slider.max = data.frames.length - 1;
    this.slider.value = /frame=(\d+)/.exec(location.hash)?.[1] ?? this.slider.max;
    this.timeline = new Timeline(data, (stamp) => this.seek(stamp));
    this.listen();
  }

  extent(frame) {
    const clouds = [frame.cloud, ...frame.beacons.map((beacon) => beacon.cloud)].map(unpack);
    const bulk = clouds.filter((cloud) => cloud.length).flatMap((cloud) => corners(boxOf(cloud, 0.02)));
    const paths = frame.paths.flatMap((path) => unpack(path.points));
    return boxOf([...paths, ...bulk, ...frame.beacons.map((beacon) => beacon.at)]);
  }

  listen() {
    this.slider.oninput = () => { this.stop(); this.draw(); };
    byId("play").onclick = () => (this.timer ? this.stop() : this.play());
    byId("zoom-in").onclick = () => this.zoom(1 / 1.6);
    byId("zoom-out").onclick = () => this.zoom(1.6);
    byId("zoom-fit").onclick = () => { this.chosenBox = null; this.draw(); };
    this.canvas.onpointerdown = (event) => this.canvas.setPointerCapture(event.pointerId);
    this.canvas.onpointermove = (event) =>
      event.buttons ? this.pan(event.movementX, event.movementY) : this.hover(this.under(event));
    this.canvas.onpointerleave = () => { byId("hover").hidden = true; };
    this.canvas.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // The plain wheel scrolls the page.
      event.preventDefault();
      this.zoom(event.deltaY > 0 ? 1.15 : 1 / 1.15, this.plot.point(this.under(event)));
    };
    byId("viewport").onkeydown = (event) => {
      const arrow = ARROWS[event.key], button = ZOOM_KEYS[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || button)) return;
      event.preventDefault();
      if (arrow) this.pan(KEY_PIXELS * arrow[0], KEY_PIXELS * arrow[1]);
      else byId(button).click();
    };
  }

  get frame() {
    return this.data.frames[this.slider.valueAsNumber];
  }

  under({ clientX, clientY }) {
    const { left, top } = this.canvas.getBoundingClientRect();
    return [clientX - left, clientY - top];
  }

  reveal() {
    byId("player").scrollIntoView({ block: "nearest" });
  }

  // To the first frame that holds this moment.
  seek(stamp) {
    const index = this.data.frames.findIndex((frame) => frame.stamp >= stamp);
    this.slider.value = index < 0 ? this.slider.max : index;
    this.slider.oninput();
    this.reveal();
  }

  goTo(index) {
    const { at } = this.frame.beacons.find((beacon) => beacon.index === index);
    const [left, right, bottom, top] = this.box(), dx = (right - left) / 2, dy = (top - bottom) / 2;
    this.chosenBox = [at[0] - dx, at[0] + dx, at[1] - dy, at[1] + dy];
    this.draw();
    this.reveal();
    this.canvas.focus({ preventScroll: true });
    this.hover(this.plot.pixel(at));
  }

  hover([across, down]) {
    const away = ({ at }) => Math.hypot(this.plot.pixel(at)[0] - across, this.plot.pixel(at)[1] - down);
    const [near] = this.frame.beacons.filter((beacon) => away(beacon) < HOVER_PIXELS).sort((a, b) => away(a) - away(b));
    const tip = byId("hover");
    tip.hidden = !near;
    if (!near) return;
    const beacon = this.data.beacons[near.index], sigma = beacon.final?.sigma;
    const lines = [[nameTag(beacon), " ", stateTag(near)], near.at.map((value, axis) => `${"xyz"[axis]} ${metres(value)}`).join(", ")];
    if (beacon.final?.resolved && sigma != null) lines.push(`Sigma at the end: ${metres(sigma)}`);
    tip.replaceChildren(...lines.map((line) => element("div", line)));
    tip.style.left = `${Math.max(0, Math.min(across + 12, this.canvas.clientWidth - tip.offsetWidth))}px`;
    tip.style.top = `${down + 12}px`;
  }

  play() {
    if (this.slider.value === this.slider.max) this.slider.value = 0;
    byId("play").textContent = "Pause";
    this.reveal();
    this.timer = setInterval(() => {
      this.slider.stepUp();
      if (this.slider.value === this.slider.max) this.stop();
      this.draw();
    }, FRAME_MILLISECONDS);
    this.draw();
  }

  stop() {
    clearInterval(this.timer);
    this.timer = null;
    byId("play").textContent = "Play";
  }

  box() {
    const index = this.slider.valueAsNumber;
    return this.chosenBox ?? boxOf([...this.boxes.slice(index, index + LOOK_AHEAD).flat(), ...this.boxes.at(-1)]);
  }

  // The point `about` keeps its place on the screen.
  zoom(factor, about) {
    const [left, right, bottom, top] = this.box(), { width, height } = this.plot;
    const middle = [(left + right) / 2, (bottom + top) / 2];
    const before = Math.max((right - left) / width, (top - bottom) / height, FINEST);
    const after = Math.max(factor * before, FINEST);
    const [x, y] = (about ?? middle).map((fixed, axis) => fixed + (after / before) * (middle[axis] - fixed));
    this.chosenBox = [...padded(x, x, 0, after * width), ...padded(y, y, 0, after * height)];
    this.draw();
  }

  pan(across, down) {
    const [left, right, bottom, top] = this.box(), shown = this.plot.box;
    const metres = (shown[1] - shown[0]) / this.plot.width, dx = -across * metres, dy = down * metres;
    this.chosenBox = [left + dx, right + dx, bottom + dy, top + dy];
    this.draw();
  }

  draw() {
    const { frame } = this;
    byId("hover").hidden = true;
    const plot = (this.plot = new Plot(this.canvas, this.box(), FROM_ABOVE, { equal: true }));
    const named = frame.beacons.map((beacon) => ({ ...this.data.beacons[beacon.index], ...beacon }));
    for (const beacon of named) plot.dots(unpack(beacon.cloud), beacon.colour, 1.9, 0.5);
    plot.dots(unpack(frame.cloud), MUTED, 1.5, 0.35);
    for (const { name, points, pose } of frame.paths) {
      const robot = robotNamed(this.data, name), colour = robot?.colour ?? INK;
      plot.line(unpack(points), colour, 1.1);
      plot.marker(pose, ROBOT, colour, pose[2]);
      if (robot) plot.label(pose, name, colour, 13);
    }
    for (const beacon of named.filter((beacon) => beacon.resolved)) {
      plot.marker(beacon.at, DIAMOND, beacon.colour);
      plot.label(beacon.at, beacon.name, beacon.colour, named.length > 30 ? 9 : 13);
    }
    if (this.data.frames.at(-1).side) this.drawSide(frame, named);
    this.describe(frame, named);
    this.timeline.show(frame.stamp);
  }

  drawSide(frame, named) {
    byId("side-view").hidden = false;
    const marks = (each) => [...each.paths.flatMap((path) => unpack(path.side)),
      ...each.beacons.flatMap((beacon) => (beacon.side ? corners(boxOf(unpack(beacon.side), 0.02)) : []))];
    const [, , low, high] = boxOf([...marks(frame), ...marks(this.data.frames.at(-1))]);
    const plot = new Plot(byId("side"), [...this.plot.box.slice(0, 2), ...padded(low, high, 0.2, 1)], ["x (m)", "z (m)"]);
    for (const beacon of named) plot.dots(unpack(beacon.side), beacon.colour, 1.9, 0.5);
    plot.dots(unpack(frame.side), MUTED, 1.5, 0.35);
    for (const path of frame.paths) plot.line(unpack(path.side), INK, 1.1);
    for (const { at, name, colour } of named.filter((beacon) => beacon.resolved && beacon.side)) {
      plot.marker([at[0], at[2]], DIAMOND, colour);
      plot.label([at[0], at[2]], name, colour, named.length > 30 ? 9 : 13);
    }
  }

  describe(frame, named) {
    const clock = moment(this.data, frame.stamp);
    byId("clock").textContent = clock;
    this.slider.setAttribute("aria-valuetext", clock);
    byId("progress").textContent = `Keyframes so far: ${count(frame.keyframes)}`;
    byId("states").replaceChildren(...named.map((beacon) => element("li",
      [link(nameTag(beacon), () => this.goTo(beacon.index), "Centre the map on it"), stateTag(beacon)])));
  }
}
