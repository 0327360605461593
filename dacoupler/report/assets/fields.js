// The state's views, with the controls that choose a variable, a view and a time.

const PARTS = {
  estimate: { title: "Estimate", ramp: RAMPS.amount },
  increment: { title: "Increment", ramp: RAMPS.change },
  spread: { title: "Spread", ramp: RAMPS.size },
  free: { title: "Free run", ramp: RAMPS.amount },
  truth: { title: "Truth", ramp: RAMPS.amount },
};
const STATES = ["free", "truth", "estimate"];

function valuesAt(part, time) {
  const count = part.codes.length / part.low.length, step = (part.high[time] - part.low[time]) / (part.missing - 1);
  const codes = part.codes.subarray(time * count, (time + 1) * count);
  return Float64Array.from(codes, (code) => (code === part.missing ? NaN : part.low[time] + code * step));
}

// The states share one scale, so that they can be compared. `limitsOf` gives the values that a part's scale must hold.
function rangeFor(view, name, limitsOf, padding) {
  const names = STATES.includes(name) ? STATES.filter((each) => view.parts[each]) : [name];
  const limits = names.flatMap((each) => limitsOf(view.parts[each]));
  const mirrored = name === "increment" ? limits.map((values) => Array.from(values, (value) => -value)) : [];
  return rangeOf({ from_zero: name === "spread" }, [...limits, ...mirrored], padding);
}

function showMaps(grid, shape, variable, view, time, rescale) {
  const limitsOf = (part) => (rescale ? [[part.low[time], part.high[time]]] : [part.usual]);
  grid.replaceChildren();
  const names = Object.keys(view.parts), figures = names.map((name) => addFigure(grid, PARTS[name].title));
  names.forEach((name, index) => drawMap(figures[index].holder, shape, {
    values: valuesAt(view.parts[name], time), ramp: PARTS[name].ramp, range: rangeFor(view, name, limitsOf, 0),
    label: variable.label, stations: variable.stations, named: name === "estimate",
  }));
}

function showCurves(grid, shape, variable, view, time, rescale, pens) {
  const limitsOf = (part) => [[part.low[time], part.high[time]], rescale ? [] : part.usual];
  const lineOf = (name) => ({ label: PARTS[name].title.toLowerCase(), y: valuesAt(view.parts[name], time), pen: pens[name] ?? pens.estimate, mark: "line" });
  const charts = ["estimate", "increment", "spread"].filter((name) => view.parts[name]).map((name) => ({
    title: PARTS[name].title, x: shape.positions, x_axis: shape.axis, y_axis: { label: variable.label }, is_upright: shape.is_upright,
    y_range: rangeFor(view, name, limitsOf, 0.12),
    lines: (name === "estimate" ? STATES.filter((each) => view.parts[each]) : [name]).map(lineOf),
  }));
  if (view.parts.spread) charts[0].lines.at(-1).margin = valuesAt(view.parts.spread, time).map((value) => 2 * value);
  if (variable.readings.length) charts[0].lines.push({ label: "readings", ...variable.readings[time], pen: pens.dots, mark: "dots" });
  showCharts(grid, charts).forEach((frame, index) =>
    drawStations(frame, variable.stations, ({ at }) => [frame.x(at[0]), frame.bottom], { named: !index }));
}

function addChoice(parent, label, name) {
  return html(html(parent, "label", {}, `${label} `), "select", { name });
}

function offer(select, labels) {
  select.replaceChildren();
  labels.forEach((label, value) => html(select, "option", { value }, label));
  select.parentElement.hidden = labels.length < 2;
}

function addTimeControl(parent, times, first, draw) {
  const bar = html(parent, "div", { class: "controls time" }), last = times.length - 1;
  const play = html(bar, "button", { name: "play" }, "Play");
  const earlier = html(bar, "button", { name: "earlier", "aria-label": "Earlier" }, "‹");
  const later = html(bar, "button", { name: "later", "aria-label": "Later" }, "›");
  const slider = html(bar, "input", { type: "range", min: 0, max: last, value: first, "aria-label": "Time" });
  const output = html(bar, "output", {}, times[first]);
  const go = (index) => {
    slider.value = index;
    output.textContent = times[slider.value];
    slider.setAttribute("aria-valuetext", output.textContent);
    draw();
  };
  let timer = null;
  const stop = () => { clearInterval(timer); timer = null; play.textContent = "Play"; };
  slider.addEventListener("input", () => { stop(); go(slider.value); });
  earlier.addEventListener("click", () => { stop(); go(slider.valueAsNumber - 1); });
  later.addEventListener("click", () => { stop(); go(slider.valueAsNumber + 1); });
  play.addEventListener("click", () => {
    if (timer) return stop();
    if (slider.valueAsNumber === last) go(0);
    play.textContent = "Pause";
    timer = setInterval(() => (slider.valueAsNumber < last ? go(slider.valueAsNumber + 1) : stop()), times.length > 50 ? 100 : 400);
  });
  return slider;
}

// Returns the function that draws.
function addFields(parent, { times, first, shapes, variables, pens }) {
  const choices = html(parent, "div", { class: "controls" });
  const variableChoice = addChoice(choices, "Variable", "variable"), viewChoice = addChoice(choices, "View", "view");
  const label = html(choices, "label"), rescale = html(label, "input", { type: "checkbox", name: "rescale" });
  rescale.checked = Boolean(shapes[0].size);
  label.append(" Fit the scales to each time");
  const slider = addTimeControl(parent, times, first, draw);
  const grid = html(parent, "div"), note = html(parent, "p", { class: "note" });
  const offerViews = () => offer(viewChoice, variables[variableChoice.value].views.map((view) => view.label));

  function draw() {
    const variable = variables[variableChoice.value], view = variable.views[viewChoice.value], shape = shapes[view.shape];
    const kind = shape.size ? (shape.size[0] < 1.3 * shape.size[1] ? "narrow" : "maps") : shape.is_upright ? "narrow" : "curves";
    // Emptying the grid would shorten the page for a moment, and so move it under the reader's hand.
    grid.style.minHeight = `${grid.offsetHeight}px`;
    grid.className = `grid ${kind}`;
    (shape.size ? showMaps : showCurves)(grid, shape, variable, view, slider.valueAsNumber, rescale.checked, pens);
    grid.style.minHeight = "";
    note.textContent = [
      grid.querySelector(".marker") && "● is a station that was used, and ◇ one that was withheld.",
      shape.size && "Grey cells are land or have no value.",
      shape.is_stretched && "The map is stretched to fit.",
    ].filter(Boolean).join(" ");
  }

  offer(variableChoice, variables.map((variable) => variable.name));
  offerViews();
  variableChoice.addEventListener("change", offerViews);
  choices.addEventListener("change", draw);
  return draw;
}
