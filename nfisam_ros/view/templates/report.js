// The page's sections.

// Each term's title, unit, digits and meaning.
const CALIBRATION = {
  range_scale: ["Range scale", "", 4, "Metres that a range reads for each true metre."],
  range_offset: ["Range offset", "m", 3, "What every range reads too long."],
  heading_drift: ["Heading drift", "rad/s", 5, "The odometry's heading error in each second of motion."],
  odometry_scale: ["Odometry's distance scale", "", 4, "Metres that the odometry reads for each true metre."],
  odometry_turn_scale: ["Odometry's turn scale", "", 3, "The turn that the odometry reads, over the true turn."],
  heading_drift_per_metre: ["Heading drift by the metre", "rad/m", 5, "The odometry's heading error in each metre driven."],
  antenna_x: ["Antenna ahead", "m", 3, "The antenna's x in the base frame."],
  antenna_y: ["Antenna to the left", "m", 3, "The antenna's y in the base frame."],
  antenna_pattern_cos: ["Antenna pattern, along", "m", 3, "A range reads this times cos(2 × bearing) too long."],
  antenna_pattern_sin: ["Antenna pattern, diagonal", "m", 3, "A range reads this times sin(2 × bearing) too long."],
  range_delay: ["Delay of the ranges", "s", 3, "How long before its stamp a range was measured."],
  bearing_offset: ["Bearing offset", "rad", 3, "What every bearing reads too far anticlockwise."],
  tdoa_scale: ["Scale of the time differences", "", 4, "Metres that a difference reads for each true metre."],
  fix_antenna_x: ["Fixes' antenna ahead", "m", 3, "The x, in the base frame, of the point that the fixes are of."],
  fix_antenna_y: ["Fixes' antenna to the left", "m", 3, "Its y."],
  fix_antenna_z: ["Fixes' antenna above", "m", 3, "Its z."],
};
const COLUMNS = {
  "State": "Resolved: one place has nearly all of the posterior. Otherwise the figures are those of the heaviest mode.",
  "Resolved at": "When it last became resolved.",
  "x": "Like y and any z, it is in the map frame.",
  "Sigma": "The standard deviation of x and of y in the map frame, or that of z if it is larger.",
  "Height": "Above the robot's base frame, ± one standard deviation.",
  "Own offset": "What this beacon's ranges read too long, beyond the range offset of all.",
  "Error": "The distance to the true place, with the truth aligned to the trajectory.",
};
const TRIANGLE = [[0, 4], [-4, -3], [4, -3]];

function termOf(name) {
  return CALIBRATION[name] ?? [name, "", 3, "A term of a further sensor."];
}

function termText(name, { value, sigma }) {
  const [, unit, digits] = termOf(name);
  return `${value?.toFixed(digits)}${sigma ? ` ± ${sigma.toFixed(digits)}` : ""}${unit && ` ${unit}`}${sigma ? "" : ", fixed"}`;
}

class Report {
  constructor(data) {
    Object.assign(this, { data, summary: data.summary, painters: [] });
    for (const part of ["header", "map", "status", "paths", "beacons", "residuals", "outliers", "calibration", "updates", "counts"]) {
      this[part]();
    }
    window.onresize = () => this.painters.forEach((paint) => paint());
    window.onresize();
  }

  figure(parent, caption, paint) {
    const canvas = element("canvas"), figcaption = element("figcaption", caption);
    Object.assign(canvas, { role: "img", ariaLabel: figcaption.textContent });
    byId(parent).append(element("figure", [figcaption, canvas]));
    this.painters.push(() => paint(canvas));
  }

  timePlot(canvas, title, low, high, options) {
    const span = padded(elapsed(this.data, this.summary.start), elapsed(this.data, this.summary.end), 0.02, 1);
    return new Plot(canvas, [...span, low, high], [timeAxis(this.data), title], options);
  }

  timed(packed) {
    return unpack(packed).map(([stamp, value]) => [elapsed(this.data, stamp), value]);
  }

  when(stamp) {
    const text = moment(this.data, stamp);
    return this.view ? link(text, () => this.view.seek(stamp), "Show the map at this time") : text;
  }

  header() {
    const { summary } = this, { mode = "auto", seed } = summary.settings;
    const beacons = this.data.beacons.filter((beacon) => beacon.final);
    const title = summary.source.split("/").findLast(Boolean) ?? summary.source;
    document.title = `${title} – nfisam`;
    byId("title").textContent = title;
    byId("subtitle").textContent = `nfisam ${summary.nfisam_version} ${summary.command}, ${mode} mode, seed ${seed}`;
    const tiles = [
      ["Trajectory error", summary.trajectory_error != null && metres(summary.trajectory_error), "RMS, of the final poses against the truth"],
      ["Online error", summary.online_error != null && metres(summary.online_error), "RMS, of each pose as known at its time"],
      ["Beacons resolved", `${beacons.filter((beacon) => beacon.final.resolved).length} of ${beacons.length}`, "Narrowed down to one place"],
      ["Robots", this.data.robots.length && count(this.data.robots.length), "Solved together"],
      ["Keyframes", count(summary.keyframes), "Poses that were estimated"],
      ["Ranges used", count(summary.counts.ranges.used), `Of ${count(summary.counts.ranges.received)} received`],
      ["Length of the log", this.data.timed && duration(summary.end - summary.start), "From the first keyframe to the last"],
      ["Time in updates", duration(summary.update_seconds), "The solver's wall time"],
    ];
    byId("tiles").append(...tiles.filter(([, value]) => value).map(([label, value, meaning]) =>
      element("div", [element("dt", label), element("dd", value), element("small", meaning)])));
  }

  status() {
    const { warnings, beacons, residuals } = this.data, { keyframes, counts } = this.summary;
    const unresolved = beacons.filter(({ final }) => final && !final.resolved).length;
    const dropped = Object.values(counts).flatMap((kind) => Object.entries(kind.dropped))
      .filter(([cause]) => causeOf(this.data, cause).fault).reduce((sum, [, number]) => sum + number, 0);
    const to = (id, text) => Object.assign(element("a", text), { href: `#${id}` });
    const troubled = !keyframes || warnings.length || unresolved;
    const parts = [
      !keyframes && "No map",
      warnings.length ? counted(warnings.length, "warning") : "No warnings",
      unresolved && to("beacon-section", `${counted(unresolved, "beacon")} unresolved`),
      residuals.outliers.length && to("residual-section", `${residuals.more ? "at least " : ""}${counted(residuals.outliers.length, "outlier")}`),
      dropped && to("count-section", `${counted(dropped, "message")} dropped`),
    ].filter(Boolean);
    byId("status").className = troubled ? "troubled" : "clean";
    byId("verdict").append(...parts.flatMap((part, index) => (index ? [" · ", part] : [part])));
    byId("warnings").append(...warnings.map(({ stamp, text }) =>
      element("li", stamp == null ? text : [this.when(stamp), " ", text])));
  }

  map() {
    if (!this.data.frames.length) {
      byId("map-section").replaceChildren(element("h2", "No map"), element("p", "The run had no keyframe.", "note"));
      return;
    }
    this.view = new MapView(this.data);
    this.painters.push(() => this.view.draw());
  }

  paths() {
    const { truth, trajectory, odometry, robots } = this.data, truePaths = truth?.paths.map(unpack) ?? [];
    const box = boxOf([...[...trajectory, ...odometry].flatMap((path) => unpack(path.points)), ...truePaths.flat()]);
    if (truth) byId("paths-note").append(" The truth, in grey, is aligned to the estimate.");
    byId("robots").append(...robots.map((robot) => row([nameTag(robot), `${count(robot.keyframes)} keyframes`,
      robot.trajectory_error == null ? "" : `error ${metres(robot.trajectory_error)}`,
      ...(robot.trust ? [`${Math.round(100 * robot.trust.share)}% of its poses trusted`] : [])])));
    for (const [name, paths, colour] of [["Estimate", trajectory, BLUE], ["Raw odometry", odometry, RED]]) {
      this.figure("paths", nameTag({ name, colour: robots.length ? INK : colour }), (canvas) => {
        const plot = new Plot(canvas, box, FROM_ABOVE, { equal: true });
        for (const path of truePaths) plot.line(path, "#c9d1d9", 3);
        for (const path of paths) {
          const points = unpack(path.points);
          plot.line(points, robotNamed(this.data, path.name)?.colour ?? colour, 1.1);
          plot.dots(points.slice(0, 1), INK, 4);
        }
      });
    }
  }

  beacons() {
    const beacons = this.data.beacons.filter((beacon) => beacon.final);
    if (!beacons.length) return byId("beacons").append(row(["No beacon was mapped."]));
    const columns = [
      ["Beacon", (_, beacon) => nameTag(beacon)],
      ["State", stateTag],
      ["x", (final) => metres(final.x)],
      ["y", (final) => metres(final.y)],
      ["Sigma", (final) => metres(final.sigma)],
    ];
    if (beacons.some(({ final }) => final.z != null)) columns.splice(4, 0, ["z", (final) => metres(final.z)]);
    for (const [name, title] of [["height", "Height"], ["range_offset", "Own offset"]]) {
      const cell = (term) => (term ? `${metres(term.value)}${term.sigma ? ` ± ${metres(term.sigma)}` : ", fixed"}` : "–");
      if (beacons.some(({ final }) => final.calibration?.[name])) columns.push([title, (final) => cell(final.calibration?.[name])]);
    }
    columns.splice(2, 0, ["Resolved at", (final, { states }) => (final.resolved && states.length ? this.when(states.at(-1)[0]) : "–")]);
    if (beacons.some(({ final }) => final.error != null)) columns.push(["Error", (final) => metres(final.error)]);
    if (beacons.some(({ final }) => final.advice)) columns.push(["What would help", (final) => final.advice]);
    byId("beacons").append(row(columns.map(([title]) => title), "th"),
      ...beacons.map((beacon) => row(columns.map(([, cell]) => cell(beacon.final, beacon)))));
    byId("beacon-terms").append(...glossary(columns.filter(([title]) => COLUMNS[title]).map(([title]) => [title, COLUMNS[title]])));
  }

  residuals() {
    const { beacons, residuals } = this.data, missing = this.summary.counts.ranges.used - residuals.count;
    const series = beacons.map((beacon, index) => [beacon, this.timed(beacon.residuals),
      residuals.outliers.filter((outlier) => outlier.beacon === index)]).filter(([, points]) => points.length);
    const drawn = series.reduce((sum, [, points]) => sum + points.length, 0);
    if (drawn < residuals.count) byId("residual-note").append(` A sample of ${count(drawn)} of ${count(residuals.count)} is drawn.`);
    if (missing > 0) byId("residual-note").append(` Ranges with no residual, such as those to unresolved beacons: ${count(missing)}.`);
    const limit = 2 * residuals.bound;
    for (const [beacon, points, outliers] of series) {
      const errors = points.map((point) => point[1]), median = quantile(errors, 0.5);
      const sigma = 1.4826 * quantile(errors.map((error) => Math.abs(error - median)), 0.5);
      const worst = outliers.length ? `, the worst ${misread(outliers[0].error)} at ${moment(this.data, outliers[0].stamp)}` : "";
      const note = element("small", `median ${metres(median)}, spread ${metres(sigma)}, ${counted(outliers.length, "outlier")}${worst}`);
      this.figure("residuals", [nameTag(beacon), note], (canvas) => {
        const plot = this.timePlot(canvas, "Residual (m)", -1.08 * limit, 1.08 * limit), few = points.length < 60;
        plot.line([[plot.box[0], 0], [plot.box[1], 0]], MUTED, 1);
        plot.dots(points, beacon.colour, few ? 3 : 1.4, few ? 0.9 : 0.5);
        const placed = outliers.map(({ stamp, error }) => [elapsed(this.data, stamp), Math.max(-limit, Math.min(error, limit)), error]);
        for (const point of placed) plot.marker(point, TRIANGLE, INK, point[2] > 0 ? 0 : Math.PI);
        const labelled = [];
        for (const point of placed.filter(([, , error]) => Math.abs(error) > limit)) {
          const crowded = (other) => other[1] === point[1] && Math.abs(plot.pixel(other)[0] - plot.pixel(point)[0]) < 36;
          if (labelled.some(crowded)) continue;
          labelled.push(point);
          plot.label(point, point[2].toFixed(Math.abs(point[2]) < 1 ? 2 : 1), INK, 10, point[2] > 0 ? -12 : 12);
        }
      });
    }
  }

  outliers() {
    const { outliers, bound, sigmas, more, count: judged } = this.data.residuals;
    if (!judged) return;
    byId("outlier-note").textContent = `An outlier, drawn as a triangle, is more than ${metres(bound)} off: ${sigmas} robust standard
      deviations of all residuals. ${more ? "The largest" : "This run has"} ${count(outliers.length)}${more ? " are listed" : ""}.`;
    if (!outliers.length) return;
    byId("outliers").append(row(["Time", "Beacon", "The range read"], "th"), ...outliers.map(({ stamp, beacon, error }) =>
      row([this.when(stamp), nameTag(this.data.beacons[beacon]), misread(error)])));
  }

  calibration() {
    const terms = Object.entries(this.summary.calibration);
    const tracks = this.data.robots.filter((robot) => robot.calibration);
    if (!terms.length) {
      byId("calibration-note").textContent = tracks.length
        ? "Each track's final estimate, ± one standard deviation." : "This run estimates no calibration.";
    }
    for (const track of tracks) {
      byId("calibration").append(element("table", [row([nameTag(track), ""], "th"),
        ...Object.entries(track.calibration).map(([name, term]) => row([termOf(name)[0], termText(name, term)]))]));
    }
    for (const [name, term] of terms) {
      const [title, unit, digits, meaning] = termOf(name);
      const frames = this.data.frames.filter((frame) => frame.calibration[name]);
      const curve = (sigmas) => frames.map(({ stamp, calibration }) =>
        [elapsed(this.data, stamp), calibration[name][0] + sigmas * calibration[name][1]]);
      const band = [...curve(2), ...curve(-2).reverse()], [, , low, high] = boxOf(band);
      this.figure("calibration", [element("b", title), element("small", termText(name, term)), element("small", meaning, "meaning")], (canvas) => {
        const plot = this.timePlot(canvas, `Estimate (${unit || "ratio"})`, ...padded(low, high, 0.05, 10 ** (1 - digits)));
        plot.area(band, `${BLUE}28`);
        plot.line(curve(0), BLUE, 1.8);
      });
    }
  }

  updates() {
    const kinds = [
      { name: "With a flow clique", colour: RED, ...this.data.updates.flow },
      { name: "Affine cliques only", colour: BLUE, ...this.data.updates.affine },
    ].filter((kind) => kind.count).map((kind) => ({ ...kind, points: this.timed(kind.points) }));
    if (!kinds.length) return byId("updates").append("No update.");
    const [, , low, high] = boxOf(kinds.flatMap((kind) => kind.points));
    const decades = (bottom, top) => Array.from({ length: Math.floor(top) - Math.ceil(bottom) + 1 }, (_, i) =>
      [Math.ceil(bottom) + i, duration(10 ** (Math.ceil(bottom) + i))]);
    const caption = kinds.flatMap((kind) => [nameTag(kind),
      element("small", `${count(kind.count)}, median ${duration(kind.median)}, worst ${duration(kind.worst)}`)]);
    this.figure("updates", caption, (canvas) => {
      const plot = this.timePlot(canvas, "Wall time of the update", Math.floor(low) - 0.05, Math.ceil(high) + 0.05, { yTicks: decades });
      for (const { points, colour } of kinds) plot.dots(points, colour, points.length < 200 ? 3 : 1.5, 0.6);
    });
  }

  counts() {
    for (const [kind, { received, used, waiting, dropped }] of Object.entries(this.summary.counts)) {
      const title = KINDS[kind] ?? `Measurements of ${kind}`;
      const lines = [["Used", used], ...(waiting ? [["Still waiting", waiting, "not yet in a keyframe"]] : []),
        ...Object.entries(dropped).map(([cause, number]) => [`Dropped: ${cause}`, number, causeOf(this.data, cause).meaning])];
      const rows = lines.map(([label, number, meaning], index) => {
        const bar = element("div", [], index ? "bar" : "bar used");
        bar.style.width = `${(100 * number) / Math.max(received, 1)}%`;
        return row([meaning ? [label, element("small", meaning, "meaning")] : label, count(number), bar]);
      });
      byId("counts").append(element("table", [row([`${title} received`, count(received), ""], "th"), ...rows]));
    }
  }
}

const report = new Report(JSON.parse(byId("data").textContent));
