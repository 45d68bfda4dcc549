// The map with its time slider. `#frame=3` in the address opens that frame.

const ROBOT = [[11, 0], [-7, 7], [-3, 0], [-7, -7]];
const DIAMOND = [[6, 0], [0, 6], [-6, 0], [0, -6]];
const LOOK_AHEAD = 8; // Frames that the view also holds, so that it does not jump at each one.
const FRAME_MILLISECONDS = 140;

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
    this.canvas.onpointermove = (event) => event.buttons && this.pan(event.movementX, event.movementY);
    this.canvas.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // The plain wheel scrolls the page.
      event.preventDefault();
      this.zoom(event.deltaY > 0 ? 1.15 : 1 / 1.15);
    };
  }

  play() {
    if (this.slider.value === this.slider.max) this.slider.value = 0;
    byId("play").textContent = "Pause";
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

  zoom(factor) {
    const [left, right, bottom, top] = this.box(), share = (factor - 1) / 2;
    const dx = share * (right - left), dy = share * (top - bottom);
    this.chosenBox = [left - dx, right + dx, bottom - dy, top + dy];
    this.draw();
  }

  pan(across, down) {
    const [left, right, bottom, top] = this.box(), shown = this.plot.box;
    const metres = (shown[1] - shown[0]) / this.plot.width, dx = -across * metres, dy = down * metres;
    this.chosenBox = [left + dx, right + dx, bottom + dy, top + dy];
    this.draw();
  }

  draw() {
    const frame = this.data.frames[this.slider.valueAsNumber];
    const plot = (this.plot = new Plot(this.canvas, this.box(), { equal: true, xUnit: " m" }));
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
    this.drawPhases();
  }

  drawSide(frame, named) {
    byId("side-view").hidden = false;
    const marks = (each) => [...each.paths.flatMap((path) => unpack(path.side)),
      ...each.beacons.flatMap((beacon) => (beacon.side ? corners(boxOf(unpack(beacon.side), 0.02)) : []))];
    const [, , low, high] = boxOf([...marks(frame), ...marks(this.data.frames.at(-1))]);
    const plot = new Plot(byId("side"), [...this.plot.box.slice(0, 2), ...padded(low, high, 0.2, 1)], { xUnit: " m" });
    for (const beacon of named) plot.dots(unpack(beacon.side), beacon.colour, 1.9, 0.5);
    plot.dots(unpack(frame.side), MUTED, 1.5, 0.35);
    for (const path of frame.paths) plot.line(unpack(path.side), INK, 1.1);
    for (const { at, name, colour } of named.filter((beacon) => beacon.resolved && beacon.side)) {
      plot.marker([at[0], at[2]], DIAMOND, colour);
      plot.label([at[0], at[2]], name, colour, named.length > 30 ? 9 : 13);
    }
  }

  describe(frame, named) {
    const { summary, timed } = this.data;
    const clock = timed ? `${(frame.stamp - summary.start).toFixed(1)} s` : `Pose ${frame.stamp}`;
    byId("clock").textContent = clock;
    this.slider.setAttribute("aria-valuetext", clock);
    byId("progress").textContent = `Keyframes so far: ${count(frame.keyframes)}`;
    byId("states").replaceChildren(...named.map((beacon) =>
      element("li", [nameTag(beacon), stateTag(beacon)])));
  }

  drawPhases() {
    // Two pixels for each frame and one for the two at the ends put each under the slider's thumb.
    const canvas = byId("phases"), pen = canvas.getContext("2d"), { frames } = this.data;
    Object.assign(canvas, { width: Math.max(2 * frames.length - 2, 1), height: 1 });
    frames.forEach((frame, index) => {
      const settled = frame.beacons.every((beacon) => beacon.resolved);
      pen.fillStyle = frame.beacons.length ? (settled ? GREEN : AMBER) : GRID;
      pen.fillRect(2 * index - 1, 0, 2, 1);
    });
  }
}
