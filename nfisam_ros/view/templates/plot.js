// Axes and marks on a canvas. A point is [x, y] and a box is [left, right, bottom, top].

const INK = "#1c2733", SOFT = "#5c6977", MUTED = "#8793a1", GRID = "#e8ecf0";
const BLUE = "#0072b2", RED = "#d55e00";
const FINEST = 1e-3; // Metres in a pixel of a map.
const FROM_ABOVE = ["x (m)", "y (m)"];

// The inverse of `_pack` in page.py.
function unpack(packed) {
  if (!packed) return [];
  const { low, step, bytes } = packed;
  const view = new DataView(Uint8Array.from(atob(packed.base64), (c) => c.charCodeAt(0)).buffer);
  const read = (i) => (bytes === 2 ? view.getUint16(2 * i, true) : view.getUint32(4 * i, true));
  return Array.from({ length: view.byteLength / bytes / 2 }, (_, i) =>
    [low[0] + step[0] * read(2 * i), low[1] + step[1] * read(2 * i + 1)]);
}

function quantile(values, share) {
  return Float64Array.from(values).sort()[Math.round(share * (values.length - 1))];
}

// The box about some points, without the share `trim` of them on each side.
function boxOf(points, trim = 0) {
  if (!points.length) return [-1, 1, -1, 1];
  const xs = points.map((p) => p[0]), ys = points.map((p) => p[1]);
  return [quantile(xs, trim), quantile(xs, 1 - trim), quantile(ys, trim), quantile(ys, 1 - trim)];
}

function corners([left, right, bottom, top]) {
  return [[left, bottom], [right, top]];
}

function padded(low, high, share, least) {
  const pad = Math.max(share * (high - low), (least - (high - low)) / 2);
  return [low - pad, high + pad];
}

// Round values and their labels, about `count` of them.
function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 2), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => 1.4 * factor * power >= rough);
  const first = Math.ceil(low / step), digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) =>
    [(first + i) * step, ((first + i) * step).toFixed(digits)]);
}

class Plot {
  // With `equal`, the box grows until a metre is as long on both axes.
  constructor(canvas, box, [xTitle, yTitle], { equal = false, yTicks = ticks } = {}) {
    const ratio = window.devicePixelRatio || 1;
    canvas.width = canvas.clientWidth * ratio;
    canvas.height = canvas.clientHeight * ratio;
    this.pen = canvas.getContext("2d");
    this.pen.scale(ratio, ratio);
    this.left = 66;
    this.top = 8;
    this.width = Math.max(canvas.clientWidth - this.left - 10, 1);
    this.height = Math.max(canvas.clientHeight - this.top - 38, 1);
    this.box = equal ? this.squared(box) : box;
    this.titles(xTitle, yTitle);
    this.axes(yTicks);
  }

  squared([left, right, bottom, top]) {
    const metres = 1.12 * Math.max((right - left) / this.width, (top - bottom) / this.height, FINEST);
    return [...padded(left, right, 0, metres * this.width), ...padded(bottom, top, 0, metres * this.height)];
  }

  pixel([x, y]) {
    const [left, right, bottom, top] = this.box;
    return [this.left + (this.width * (x - left)) / (right - left),
      this.top + (this.height * (top - y)) / (top - bottom)];
  }

  // The inverse of `pixel`.
  point([across, down]) {
    const [left, right, bottom, top] = this.box;
    return [left + ((right - left) * (across - this.left)) / this.width,
      top - ((top - bottom) * (down - this.top)) / this.height];
  }

  titles(xTitle, yTitle) {
    const pen = this.pen;
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: SOFT, textBaseline: "middle", textAlign: "center" });
    pen.fillText(xTitle, this.left + this.width / 2, this.top + this.height + 29);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(yTitle, -this.top - this.height / 2, 8, this.height + 2 * this.top);
    pen.restore();
  }

  axes(yTicks) {
    const [left, right, bottom, top] = this.box, pen = this.pen;
    for (const [x, label] of ticks(left, right, this.width / 80)) {
      this.line([[x, bottom], [x, top]], GRID, 1);
      pen.fillText(label, this.pixel([x, 0])[0], this.top + this.height + 12);
    }
    pen.textAlign = "right";
    for (const [y, label] of yTicks(bottom, top, this.height / (this.height > 250 ? 80 : 40))) {
      this.line([[left, y], [right, y]], GRID, 1);
      pen.fillText(label, this.left - 6, this.pixel([0, y])[1], this.left - 22);
    }
    pen.beginPath();
    pen.rect(this.left, this.top, this.width, this.height);
    pen.stroke();
    pen.clip();
  }

  trace(pixels) {
    this.pen.beginPath();
    for (const [x, y] of pixels) this.pen.lineTo(x, y);
  }

  line(points, colour, width) {
    this.trace(points.map((point) => this.pixel(point)));
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
    this.pen.stroke();
  }

  area(points, colour) {
    this.trace(points.map((point) => this.pixel(point)));
    this.pen.fillStyle = colour;
    this.pen.fill();
  }

  dots(points, colour, radius, alpha = 1) {
    Object.assign(this.pen, { fillStyle: colour, globalAlpha: alpha });
    for (const point of points) {
      this.pen.beginPath();
      this.pen.arc(...this.pixel(point), radius, 0, 2 * Math.PI);
      this.pen.fill();
    }
    this.pen.globalAlpha = 1;
  }

  // A polygon whose `outline` is in pixels, turned anticlockwise by `angle`.
  marker(point, outline, colour, angle = 0) {
    const [x, y] = this.pixel(point), c = Math.cos(angle), s = Math.sin(angle);
    this.trace(outline.map(([u, v]) => [x + c * u - s * v, y - s * u - c * v]));
    this.pen.closePath();
    Object.assign(this.pen, { fillStyle: colour, strokeStyle: "#fff", lineWidth: 2.5 });
    this.pen.stroke();
    this.pen.fill();
  }

  label(point, text, colour, size, above = 16) {
    const [x, y] = this.pixel(point), short = text.length > 24 ? text.slice(0, 23) + "…" : text;
    Object.assign(this.pen, { font: `600 ${size}px system-ui, sans-serif`, textAlign: "center",
      fillStyle: colour, strokeStyle: "#fff", lineWidth: 4 });
    this.pen.strokeText(short, x, y - above);
    this.pen.fillText(short, x, y - above);
  }
}
