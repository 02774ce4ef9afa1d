// Search, selection, the slider and sorting. The script reads all its data from the page, and
// inserts names only as text, never as HTML.
(() => {
  "use strict";

  const FIRST_ROWS = 25, MORE_ROWS = 500, MOST_MATCHES = 12, MOST_NEIGHBOURS = 12;
  const ROW_HEIGHT = 28, FAN_WIDTH = 90;
  const one = (selector, within = document) => within.querySelector(selector);
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const byName = new Intl.Collator("en", { numeric: true }).compare;
  const withoutCaseOrAccents = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  function shape(tag, attributes, ...children) {
    const made = document.createElementNS(one("#picture").namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    made.append(...children);
    return made;
  }

  const seriesButton = (j) => element("button", { type: "button", onclick: () => choose(j) }, names[j]);

  /** A table that shows the first of the rows that pass a filter, in the order of any column. */
  class PagedTable {
    constructor(section, noun, passes) {
      Object.assign(this, { noun, passes, limit: FIRST_ROWS, prepared: new WeakSet() });
      this.rows = all("tbody tr", section);
      if (!this.rows.length) return;
      one("details", section)?.remove();
      this.body = one("tbody", section);
      this.headings = all("th", section);
      this.headings.forEach((heading, column) => {
        const sort = () => this.sort(column);
        heading.replaceChildren(element("button", { type: "button" }, heading.textContent));
        heading.addEventListener("click", sort);
      });
      this.pager = one(".pager", section);
      this.pager.hidden = false;
      one("button", this.pager).onclick = () => this.show(this.limit + MORE_ROWS);
    }

    sort(column) {
      const heading = this.headings[column], kind = heading.dataset.kind;
      const numeric = kind === "number" || kind === "bar", before = heading.getAttribute("aria-sort");
      const way = (before ? before === "ascending" : numeric) ? -1 : 1;
      for (const other of this.headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", way > 0 ? "ascending" : "descending");
      const key = (row) => {
        const cell = row.cells[column];
        if (kind === "bar") return Number(row.dataset.strength);
        return numeric ? parseFloat(cell.dataset.key ?? cell.textContent) : cell.textContent;
      };
      // Cells with no number go last, in both sort directions.
      const compare = numeric
        ? (a, b) => isNaN(a) - isNaN(b) || way * (a - b) || 0
        : (a, b) => !a - !b || way * byName(a, b);
      const keyed = this.rows.map((row) => [key(row), row]);
      this.rows = keyed.sort((a, b) => compare(a[0], b[0])).map((pair) => pair[1]);
      this.show();
    }

    /** Give a row its buttons and its bar, when it is first shown. */
    prepare(row) {
      if (this.prepared.has(row)) return row;
      this.prepared.add(row);
      const { cause, effect, series, strength } = row.dataset;
      (series ? [series] : [cause, effect]).forEach((j, column) => {
        row.cells[column].replaceChildren(seriesButton(Number(j)));
      });
      if (strength) {
        row.cells[2].className = "bar";
        row.cells[2].style.setProperty("--share", `${(100 * strength) / strongest}%`);
      }
      return row;
    }

    show(limit = this.limit) {
      if (!this.body) return;
      this.limit = limit;
      const passing = this.rows.filter((row) => this.passes(row.dataset));
      // If only a few rows would stay hidden, show them all.
      const shown = passing.length <= limit + FIRST_ROWS ? passing : passing.slice(0, limit);
      this.body.replaceChildren(...shown.map((row) => this.prepare(row)));
      const [few, some, every] = [shown, passing, this.rows].map((rows) => rows.length.toLocaleString("en"));
      const rest = some === every ? "" : ` that match, among ${every}`;
      one("span", this.pager).textContent = few === every ? "" : `Showing ${few} of ${some} ${this.noun}${rest}.`;
      one("button", this.pager).hidden = few === some;
    }
  }

  const state = { chosen: null, matched: null, least: 0 };
  const wanted = (j) => (state.chosen !== null ? state.chosen === j : (state.matched?.has(j) ?? true));
  const strong = (link) => Number(link.strength) >= state.least;
  const touches = (link) => wanted(Number(link.cause)) || wanted(Number(link.effect));

  const linkTable = new PagedTable(one("#links"), "pairs", (link) => strong(link) && touches(link));
  const seriesTable = new PagedTable(one("#series"), "series", () => true);
  const seriesRows = [...seriesTable.rows];
  const names = seriesRows.map((row) => row.cells[0].textContent), plainNames = names.map(withoutCaseOrAccents);
  const links = linkTable.rows.map((row) => ({ ...row.dataset, note: row.lastElementChild.textContent }));
  const strongest = Number(links[0]?.strength) || 1;

  /** Draw the arrows between a column of names and the chosen series. */
  function fan(shown, inward) {
    const height = ROW_HEIGHT * Math.max(shown.length, 1), end = FAN_WIDTH - 10;
    const arrows = shown.map((link, k) => {
      const outer = ROW_HEIGHT * (k + 0.5);
      const inner = height / 2 + (k - (shown.length - 1) / 2) * Math.min(8, 26 / shown.length);
      const [from, to] = inward ? [outer, inner] : [inner, outer];
      return shape(
        "g",
        { style: `color: var(${link.sign < 0 ? "--red" : "--blue"})` },
        shape("path", {
          d: `M3,${from} C${end / 2},${from} ${end / 2},${to} ${end},${to}`,
          "stroke-width": 0.8 + 3.4 * (link.strength / strongest) ** 0.65,
          class: link.lags.startsWith("0") ? "" : "lagged",
        }),
        shape("polygon", { points: `${end + 8},${to} ${end},${to - 3.5} ${end},${to + 3.5}` }),
      );
    });
    return shape("svg", { class: "fan", width: FAN_WIDTH, height, "aria-hidden": true }, ...arrows);
  }

  /** Return the heading, the list and the arrows for the chosen series' causes, or its effects. */
  function neighbourColumn(far, near) {
    const own = links.filter((link) => Number(link[near]) === state.chosen && link.lags);
    const shown = own.filter(strong).slice(0, MOST_NEIGHBOURS);
    const items = shown.map((link) => {
      const lags = `lag${link.lags.includes(",") ? "s" : ""} ${link.lags.replaceAll(",", ", ")}`;
      const facts = [Number(link.strength).toPrecision(2), lags, link.note].filter(Boolean).join(" · ");
      return element("li", {}, seriesButton(Number(link[far])), element("span", { className: "quiet" }, facts));
    });
    const total = Number(seriesRows[state.chosen].cells[far === "cause" ? 1 : 2].textContent);
    const part = shown.length < total ? `, of which ${shown.length} shown` : "";
    return {
      heading: element("h3", {}, `${total || "No"} ${far}${total === 1 ? "" : "s"}${part}`),
      list: element("ul", { className: `${far}s` }, ...items),
      arrows: fan(shown, far === "cause"),
    };
  }

  function showNeighbours() {
    const panel = one("#neighbours");
    panel.hidden = one("#everything").hidden = state.chosen === null;
    if (state.chosen === null) return;
    const causes = neighbourColumn("cause", "effect"), effects = neighbourColumn("effect", "cause");
    const centre = element("strong", {}, names[state.chosen]);
    const parts = [causes.heading, effects.heading, causes.list, causes.arrows, centre, effects.arrows, effects.list];
    const facts = seriesTable.headings
      .map((heading, k) => [heading.textContent, seriesRows[state.chosen].cells[k].textContent])
      .filter(([title, text]) => text && ["Own past", "Noise", "R²", "Residual checks"].includes(title))
      .map(([title, text]) => (title === "Own past" ? `Own past at ${text.replaceAll("\n", ", ")}` : `${title}: ${text}`));
    panel.replaceChildren(
      element("div", { className: "star" }, ...parts),
      element("p", { className: "quiet" }, facts.join(" · ")),
    );
  }

  function showPicture() {
    const near = new Set();
    for (const link of links.filter((link) => link.lags && strong(link) && touches(link))) {
      near.add(Number(link.cause)).add(Number(link.effect));
    }
    for (const arrow of all("#picture [data-cause]")) {
      arrow.classList.toggle("weak", !strong(arrow.dataset));
      arrow.classList.toggle("dim", !touches(arrow.dataset));
    }
    for (const node of all("#picture .node")) {
      const j = Number(node.dataset.series);
      node.classList.toggle("chosen", j === state.chosen);
      node.classList.toggle("matched", state.matched?.has(j) ?? false);
      node.classList.toggle("dim", !wanted(j) && !near.has(j));
    }
  }

  function show() {
    showPicture();
    showNeighbours();
    linkTable.show(FIRST_ROWS);
  }

  function choose(j) {
    Object.assign(state, { chosen: j, matched: null });
    search.value = "";
    matches.hidden = true;
    show();
    const { top, bottom } = one("#neighbours").getBoundingClientRect();
    if (top < 0 || bottom > innerHeight + 1) one("#neighbours").scrollIntoView({ block: "center" });
  }

  /** List the series whose names hold the query, the closest first. */
  function matchingSeries() {
    const typed = search.value, query = withoutCaseOrAccents(typed.trim());
    if (!query) return null;
    const distance = (j) => (names[j] === typed ? 0 : plainNames[j].length * (plainNames[j].startsWith(query) ? 1 : 1000));
    return [...names.keys()].filter((j) => plainNames[j].includes(query)).sort((a, b) => distance(a) - distance(b));
  }

  const search = one("#search"), matches = one("#matches");
  search.oninput = () => {
    const series = matchingSeries();
    Object.assign(state, { chosen: null, matched: series && new Set(series) });
    matches.hidden = !series;
    if (series) {
      const more = series.length - MOST_MATCHES;
      const remark = more > 0 ? `and ${more} more` : series.length ? "" : "No series has that name";
      matches.replaceChildren(...series.slice(0, MOST_MATCHES).map(seriesButton));
      if (remark) matches.append(element("div", { className: "quiet" }, remark));
    }
    show();
  };
  search.onkeydown = (event) => {
    if (event.key === "Enter" && matchingSeries()?.length) choose(matchingSeries()[0]);
  };
  document.addEventListener("click", (event) => {
    if (!one("#finder").contains(event.target)) matches.hidden = true;
  });
  document.addEventListener("keydown", (event) => {
    if (event.key === "Escape") choose(null);
  });
  one("#everything").onclick = () => choose(null);

  one("#strength").oninput = (event) => {
    // The slider is quadratic, and so finer among weak links, which are the majority.
    const least = Number((strongest * (event.target.value / 100) ** 2).toPrecision(2));
    one("#least").value = state.least = Math.min(least, strongest);
    show();
  };

  for (const node of all("#picture .node")) {
    const j = Number(node.dataset.series), toggle = () => choose(j === state.chosen ? null : j);
    node.setAttribute("role", "button");
    node.setAttribute("tabindex", 0);
    node.onclick = toggle;
    node.onkeydown = (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      toggle();
    };
  }

  // A printed page cannot be expanded, so show more rows before printing.
  addEventListener("beforeprint", () => {
    for (const table of [linkTable, seriesTable]) table.show(Math.max(table.limit, 200));
  });

  one("#controls").hidden = one("#hint").hidden = false;
  seriesTable.show();
  show();
})();
