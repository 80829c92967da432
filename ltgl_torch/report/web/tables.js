// Every table can be sorted, expanded and saved. A cell's data-value holds its number.
const collator = new Intl.Collator("en", { numeric: true });

function valueOf(cell) {
  if (cell.dataset.value !== undefined) return Number(cell.dataset.value);
  const parts = [...cell.querySelectorAll("div")].map((part) => part.textContent);
  const content = parts.length ? parts.join("; ") : cell.textContent;
  const isNumber = !cell.dataset.text && /^[+−-]?\d[\d,]*(\.\d+)?(e[+-]?\d+)?$/.test(content);
  return isNumber && cell.cellIndex ? Number(content.replace("−", "-").replaceAll(",", "")) : content;
}

function csvOf(table) {
  // A spreadsheet would run text that starts like a formula.
  const quoted = (x) => (typeof x === "number" ? x
    : `"${(/^\s*[=+\-@]/.test(x) && !isNumeral(x) ? "'" : "") + x.replaceAll('"', '""')}"`);
  const lines = [...table.rows].map((row) => [...row.cells].map((cell) => quoted(valueOf(cell))).join(","));
  return `\ufeff${lines.join("\r\n")}\r\n`;
}

function sortBy(table, header) {
  const rows = [...table.tBodies[0].rows].map((row) => [valueOf(row.cells[header.cellIndex]), row]);
  const isNumeric = rows.some(([value]) => typeof value === "number");
  const isDescending = header.ariaSort ? header.ariaSort === "ascending" : isNumeric;
  const compare = isNumeric ? (a, b) => (Number(a) || 0) - (Number(b) || 0) : collator.compare;
  rows.sort(([a], [b]) => (isDescending ? compare(b, a) : compare(a, b)));
  for (const [, row] of rows) table.tBodies[0].append(row);
  for (const cell of table.rows[0].cells) cell.ariaSort = null;
  header.ariaSort = isDescending ? "descending" : "ascending";
}

function equip(frame, name) {
  const table = frame.querySelector("table"), count = table.tBodies[0].rows.length;
  for (const header of table.rows[0].cells) {
    header.replaceChildren(button(header.textContent, () => sortBy(table, header), "plain"));
  }
  const tools = element("p", { className: "tools" });
  if (count > LISTED) {
    const more = button("", () => {
      more.textContent = table.classList.toggle("short") ? `Show all ${number(count)} rows` : "Show fewer rows";
    });
    more.click();
    tools.append(more);
    frame.append(element("p", { className: "note omitted" }, `These are the first ${LISTED} of ${number(count)} rows.`));
  }
  tools.append(button("Save as CSV", () => download(`${name}.csv`, new Blob([csvOf(table)], { type: "text/csv" }))));
  frame.after(tools);
}

const figure = (value, shown = signed(value)) => ({ value, shown });

function showTable(host, name, header, rows) {
  const cellOf = (content) => {
    const cell = element("td", {}, content.shown ?? content);
    if (content.shown === undefined) cell.dataset.text = "1";
    else cell.dataset.value = Number(content.value.toPrecision(6));
    if (content.shade) cell.style.background = content.shade;
    return cell;
  };
  const head = element("thead", {}, element("tr", {}, ...header.map((title) => element("th", {}, title))));
  const body = element("tbody", {}, ...rows.map((row) => element("tr", {}, ...row.map(cellOf))));
  const frame = element("div", { className: "scroll" }, element("table", {}, head, body));
  host.replaceChildren(...(rows.length ? [frame] : []));
  if (rows.length) equip(frame, name);
}

function loading(value) {
  const percent = Math.round(45 * Math.min(Math.abs(value), 1));
  return { ...figure(value), shade: `color-mix(in srgb, ${COLOURS[signClass(value)]} ${percent}%, transparent)` };
}

// The factors that are present at any of some times.
function factorsAt(...times) {
  const stacks = times.map((time) => heldAt(data.loadings, time));
  return [...stacks[0][0].keys()].filter((k) => stacks.some((rows) => rows.some((row) => row[k])));
}

function drawFactors(time) {
  const values = heldAt(data.loadings, time), present = factorsAt(time);
  const strength = (node) => Math.max(...values[node].map(Math.abs));
  const nodes = present.length ? [...data.names.keys()].sort((a, b) => strength(b) - strength(a)) : [];
  byId("factor-status").textContent = `The model has ${counted(present.length, "hidden factor")} `
    + `${preposition} ${moment(time)}.${heldNote(data.loadings, time)}`;
  showTable(byId("loadings"), `loadings ${data.times[time]}`, ["Variable", ...present.map((k) => `Factor ${k + 1}`)],
    nodes.map((node) => [data.names[node], ...present.map((k) => loading(values[node][k]))]));
}
