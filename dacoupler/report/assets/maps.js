// A field as coloured cells, with its colour bar and its stations.

// Viridis, and ColorBrewer's RdBu and Purples: all readable with any common colour blindness.
const RAMPS = {
  amount: ["440154", "472d7b", "3b528b", "2c728e", "21918c", "28ae80", "5ec962", "addc30", "fde725"],
  change: ["2166ac", "4393c3", "92c5de", "d1e5f0", "f7f7f7", "fddbc7", "f4a582", "d6604d", "b2182b"],
  size: ["fcfbfd", "efedf5", "dadaeb", "bcbddc", "9e9ac8", "807dba", "6a51a3", "54278f", "3f007d"],
};
const NO_VALUE = [208, 204, 194];
const MOST_NAMED = 12;

function colourAt(ramp, share) {
  const place = Math.max(0, Math.min(1, share)) * (ramp.length - 1), below = Math.min(Math.floor(place), ramp.length - 2);
  const channel = (hex, at) => parseInt(hex.slice(at, at + 2), 16);
  return [0, 2, 4].map((at) => Math.round(channel(ramp[below], at) * (below + 1 - place) + channel(ramp[below + 1], at) * (place - below)));
}

// The cell of each pixel, from the lowest y up, with -1 outside the grid.
function pixelsOf(shape) {
  if (!shape.pixels) {
    shape.pixels = new Int32Array(shape.size[0] * shape.size[1]);
    let at = 0;
    shape.cells.forEach((cell, run) => shape.pixels.fill(cell - 1, at, (at += shape.lengths[run])));
  }
  return shape.pixels;
}

function paint(canvas, shape, values, ramp, [low, high]) {
  const context = canvas.getContext("2d"), image = context.createImageData(...shape.size);
  const palette = Array.from({ length: 256 }, (_, at) => colourAt(ramp, at / 255));
  const colours = Array.from(values, (value) => palette[Math.max(0, Math.min(255, Math.round(255 * (value - low) / (high - low))))] ?? NO_VALUE);
  pixelsOf(shape).forEach((cell, at) => {
    if (cell < 0) return;
    image.data.set(colours[cell], 4 * at);
    image.data[4 * at + 3] = 255;
  });
  context.putImageData(image, 0, 0);
}

function drawColourBar(frame, ramp, range, label) {
  const top = frame.bottom + 44, steps = 64, width = (frame.right - frame.left) / steps;
  for (let at = 0; at < steps; at++) {
    const fill = `rgb(${colourAt(ramp, (at + 0.5) / steps)})`;
    svg(frame.root, "rect", { x: frame.left + at * width, y: top, width: width + 0.6, height: 10, fill, "shape-rendering": "crispEdges" });
  }
  const x = scaleOf({}, range, frame.left, frame.right);
  for (const [value, text] of ticksOf({}, ...range, Math.max(5, (frame.right - frame.left) / 55))) {
    svg(frame.root, "line", { x1: x(value), x2: x(value), y1: top + 10, y2: top + 14, stroke: "#8a939c" });
    svg(frame.root, "text", { x: x(value), y: top + 25, "text-anchor": "middle" }, text);
  }
  svg(frame.root, "text", { x: (frame.left + frame.right) / 2, y: top + 40, "text-anchor": "middle" }, label);
}

// A name is left out where it would cover another. Pointing at the station still tells it.
function drawStations(frame, stations, place, { named }) {
  const size = stations.length > 100 ? 2 : 4, taken = [];
  for (const station of stations) {
    const [x, y] = place(station), style = { fill: station.withheld ? "#fff" : "#111", stroke: station.withheld ? "#111" : "#fff", class: "marker" };
    if (x < frame.left - 1 || x > frame.right + 1) continue;
    const d = `M${x} ${y - size - 2}l${size + 2} ${size + 2}l${-size - 2} ${size + 2}l${-size - 2} ${-size - 2}z`;
    const marker = station.withheld ? svg(frame.root, "path", { d, ...style }) : svg(frame.root, "circle", { cx: x, cy: y, r: size, ...style });
    svg(marker, "title", {}, station.name);
    if (!named || !station.name || stations.length > MOST_NAMED) continue;
    const half = 3.4 * station.name.length, middle = Math.max(frame.left + half, Math.min(frame.right - half, x));
    const row = [y - 9, y + 17].find((each) => each < frame.bottom && each > frame.top + 8
      && taken.every((other) => Math.abs(other.middle - middle) > other.half + half || Math.abs(other.row - each) > 12));
    if (row === undefined) continue;
    taken.push({ middle, half, row });
    svg(frame.root, "text", { x: middle, y: row, "text-anchor": "middle", class: "station" }, station.name);
  }
}

function drawMap(holder, shape, { values, ramp, range, label, stations, named }) {
  const [columns, rows] = shape.size;
  const heightFor = (width) => Math.max(width * rows / columns, shape.is_stretched || !shape.is_map ? 120 : 0);
  const frame = drawFrame(holder, shape.x_axis, shape.extent[0], shape.y_axis, shape.extent[1], heightFor, { grid: false, below: 50 });
  const canvas = html(holder, "canvas", { width: columns, height: rows });
  const [width, height] = [frame.right - frame.left, frame.bottom - frame.top];
  holder.prepend(canvas);
  Object.assign(canvas.style, {
    left: `${frame.left}px`, top: `${frame.top}px`, width: `${width}px`, height: `${height}px`,
    transform: shape.y_axis.downward ? "" : "scaleY(-1)",
  });
  paint(canvas, shape, values, ramp, range);
  drawColourBar(frame, ramp, range, label);
  if (shape.is_map) drawStations(frame, stations, ({ at }) => [frame.x(at[0]), frame.y(at[1])], { named });
  addTip(holder, frame, (x, y) => {
    const row = Math.floor(rows * (shape.y_axis.downward ? y - frame.top : frame.bottom - y) / height);
    const value = values[pixelsOf(shape)[row * columns + Math.floor(columns * (x - frame.left) / width)]];
    return Number.isFinite(value) && `${label}: ${shown(value, 3)}`;
  });
}
