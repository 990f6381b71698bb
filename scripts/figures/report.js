const table = document.getElementById("changes");
const rows = Array.from(table.tBodies[0].rows);
const words = rows.map((row) => Array.from(row.cells, (cell) => cell.textContent).join(" ").toLowerCase());
const [search, reading, count] = ["search", "reading", "count"].map((id) => document.getElementById(id));

function filter() {
  const wanted = search.value.toLowerCase().split(/\s+/);
  rows.forEach((row, index) => {
    const chosen = ["", row.dataset.reading, row.dataset.kind].includes(reading.value);
    row.hidden = !(chosen && wanted.every((word) => words[index].includes(word)));
  });
  count.textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length}`;
}

function sortBy(header) {
  const direction = header.ariaSort === "ascending" ? -1 : 1;
  for (const other of header.parentElement.cells) other.ariaSort = null;
  header.ariaSort = direction > 0 ? "ascending" : "descending";
  const collator = new Intl.Collator("en", { numeric: true });
  const keyed = rows.map((row) => [row.cells[header.cellIndex].textContent, row]);
  // Empty cells go last either way.
  keyed.sort(([one], [other]) => !one - !other || direction * (one - other || collator.compare(one, other)));
  table.tBodies[0].replaceChildren(...keyed.map(([, row]) => row));
}

search.addEventListener("input", filter);
reading.addEventListener("change", filter);
for (const header of table.tHead.rows[0].cells) header.addEventListener("click", () => sortBy(header));
filter();
