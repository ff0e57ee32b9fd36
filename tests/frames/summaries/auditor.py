"""Recounts, from the table, the records behind every number that a summary publishes.

It follows `docs/summaries.md` and shares no code with jaxsynth, so that a mistake in publishing is
not repeated in checking. A summary may leave records out of a count, so a recount is an upper bound
on what was counted. Throughout, k is the summary's `min_count`.
"""

import itertools
import unicodedata

import numpy as np
import pandas as pd

OTHER = "(other)"
DAY = 86_400
EPOCH = pd.Timestamp("1970-01-01")
# The levels of a record with a gap, and of one that the summary has no place for.
GAP, NO_LEVEL = -1, -2
# Shares are written with six decimals or more, and a cell's is the difference of two.
SHARE_ERROR = 1e-6

SUMMARY_FIELDS = "format format_version method rows min_count columns withheld dependence orders"
DEPENDENCE_FIELDS = {
    "trees": "trees",
    "gaussian": "correlation",
    "vine": "structure order pairs",
    "pca": "loadings components",
    "independent": "",
}
KIND_FIELDS = {
    "label": "categorical",
    "boolean": "",
    "integer": "step offset",
    "number": "step offset decimals",
    "duration": "step offset decimals",
    "time": "step offset as_integer as_text",
    "date": "step offset as_integer as_text calendar",
    "datetime": "step offset as_integer as_text calendar timezone",
}
CALENDAR_PARTS = {
    "months": lambda times, value: times.month == value,
    "days": lambda times, value: times.day == np.minimum(value, times.days_in_month),
    "weekdays": lambda times, value: times.day_of_week + 1 == value,
    "hours": lambda times, value: times.hour == value,
}


def audit(table, content, weight=None):
    """One finding for each number that rests on too few records, and for each unknown field.

    `content` is the summary as a dict, and `weight` names the table's column of weights.
    """
    if weight is not None:
        # A record without weight adds nothing to a share, so it cannot hide another.
        table = table[(table[weight] > 0).fillna(False).astype(bool)]
    auditor = Auditor(table, content, weighted=weight is not None)
    auditor.check_summary()
    return auditor.findings


class Labels:
    """A column of labels or booleans, with the level of each record."""

    def __init__(self, cells, published):
        self.published = published
        self.gaps = cells.isna().to_numpy()
        self.listed = [str(label) for label in published["labels"]]
        categorical = isinstance(cells.dtype, pd.CategoricalDtype)
        position_of = {
            cell: self.position(cell, exactly=categorical) for cell in cells.dropna().unique()
        }
        self.levels = np.full(len(cells), GAP if "missing" in published else NO_LEVEL)
        self.levels[~self.gaps] = [position_of[cell] for cell in cells.dropna()]
        unlisted = ~self.gaps & (self.levels == NO_LEVEL)
        if OTHER in self.listed:
            self.levels[unlisted] = self.listed.index(OTHER)
        # A label must have k records before any rare neighbour joins it.
        self.levels_before_joining = self.levels.copy()
        if categorical and cells.cat.ordered and OTHER not in self.listed:
            codes = cells.cat.codes.to_numpy().astype(int)
            common = np.unique(codes[self.levels >= 0])
            for record in np.flatnonzero(unlisted) if len(common) else ():
                nearest = common[np.abs(common - codes[record]).argmin()]
                self.levels[record] = position_of[cells.cat.categories[nearest]]

    def position(self, cell, exactly):
        spellings = [str] if exactly else [str, tidy, lambda text: tidy(text).casefold()]
        for spell in spellings:
            listed = [spell(label) for label in self.listed]
            if spell(cell) in listed:
                return listed.index(spell(cell))
        return NO_LEVEL

    def has(self, label):
        if str(label) not in self.listed:
            return np.zeros(len(self.levels), bool)
        return self.levels == self.listed.index(str(label))


def tidy(label):
    return " ".join(unicodedata.normalize("NFKC", str(label)).split())


class Numbers:
    """A column of amounts, dates (in days since 1970), or times and durations (in seconds)."""

    def __init__(self, cells, published):
        self.published = published
        self.kind = published["kind"]
        self.unit = DAY if self.kind == "date" else 1
        self.step = published.get("step", 1)
        self.offset = published.get("offset", 0)
        self.raw = self.read(cells)
        self.gaps = np.isnan(self.raw)
        self.values = self.rounded(self.raw)
        if "step" in published:
            multiples = np.round((self.values - self.offset) / self.step)
            self.values = self.rounded(self.offset + self.step * multiples)
        if "calendar" in published:
            present = np.unique(self.values[~self.gaps])
            moved = {value: self.nearest_allowed(value) for value in present[~self.allows(present)]}
            self.values = np.array([moved.get(value, value) for value in self.values])
        if "bins" in published:
            self.bins = [bin if isinstance(bin, list) else [bin, bin] for bin in published["bins"]]
            self.levels = self.held_by(self.bins).argmax(axis=1)
            self.levels[self.gaps] = GAP if "missing" in published else NO_LEVEL

    def read(self, cells):
        if self.kind in ("integer", "number"):
            amounts = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            return np.where(np.isfinite(amounts), amounts, np.nan)
        if self.kind == "duration":
            return (pd.to_timedelta(cells) / pd.Timedelta(seconds=1)).to_numpy(float)
        pattern = self.published.get("as_integer") or self.published.get("as_text")
        pattern = pattern and pattern.replace("%-", "%")
        if "as_integer" in self.published:
            width = len(EPOCH.strftime(pattern))
            cells = cells.astype(object).map(lambda n: f"{int(n):0{width}}", na_action="ignore")
        if pattern is None and not pd.api.types.is_datetime64_any_dtype(cells):
            pattern, cells = "mixed", cells.astype(object).map(str, na_action="ignore")
        times = pd.to_datetime(cells, format=pattern, errors="coerce", utc=self.kind == "datetime")
        times = times.dt.tz_localize(None)
        origin = times.dt.normalize() if self.kind == "time" else EPOCH
        return ((times - origin) / pd.Timedelta(seconds=self.unit)).to_numpy(float)

    def rounded(self, values):
        if self.kind == "number" and "decimals" not in self.published:
            return values
        return np.round(values, self.published.get("decimals", 0))

    def number(self, written):
        """The number that a value of the file stands for."""
        if isinstance(written, str):
            return (pd.Timestamp(written) - EPOCH) / pd.Timedelta(seconds=self.unit)
        return written

    def has(self, written):
        return self.values == self.number(written)

    def local_times(self, values):
        times = pd.DatetimeIndex(np.floor(values * self.unit).astype("int64").astype("M8[s]"))
        return times.tz_localize("UTC").tz_convert(self.published.get("timezone", "UTC"))

    def allows(self, values):
        times = self.local_times(values)
        allowed = np.ones(len(values), bool)
        for part, has in CALENDAR_PARTS.items():
            if listed := self.published["calendar"].get(part):
                allowed &= np.any([has(times, value) for value in listed], axis=0)
        return allowed

    def nearest_allowed(self, value):
        """The nearest value on the step that the calendar allows, or the earlier of two."""
        # In every time zone, the hour changes only on a quarter of an hour of UTC.
        period = 1 if self.kind == "date" else 900
        for days in (4, 400, 12_000):
            reach = days * DAY // self.unit
            starts = np.arange(-reach, reach, period) + value // period * period
            firsts = np.ceil((starts - self.offset) / self.step)
            candidates = self.offset + self.step * np.union1d(firsts - 1, firsts)
            candidates = candidates[np.abs(candidates - value) < reach - period]
            candidates = candidates[self.allows(candidates)]
            if len(candidates):
                return candidates[np.abs(candidates - value).argmin()]
        return value

    def held_by(self, ranges):
        """Records × ranges: whether that closed range is one of those nearest to the record."""
        least, greatest = np.array([[self.number(end) for end in ends] for ends in ranges]).T
        values = self.values[:, None]
        distances = np.maximum(np.maximum(least - values, values - greatest), 0)
        rounding_error = 8 * np.spacing(np.abs(values))
        held = distances <= distances.min(axis=1, keepdims=True) + rounding_error
        # A single value keeps its records from a range that only touches it.
        on_a_point = (values == least) & (least == greatest)
        held = np.where(on_a_point.any(axis=1, keepdims=True), on_a_point, held)
        held[self.values < least[0], 1:] = False
        held[self.values > greatest[-1], :-1] = False
        return held


class Auditor:
    def __init__(self, table, content, weighted):
        self.table = table.rename(columns=str)
        self.content = content
        self.weighted = weighted
        self.k = content["min_count"]
        self.columns = {}
        self.findings = []

    def report(self, place, fault):
        self.findings.append(f"{place}: {fault}")

    def need_k(self, place, records):
        count = np.count_nonzero(records)
        if count < self.k:
            self.report(place, f"rests on {count} records")

    def need_few(self, place, records):
        count = np.count_nonzero(records)
        if count >= self.k:
            self.report(place, f"is broken by {count} records")

    def need_share(self, place, share, rows):
        if not self.weighted and (share + SHARE_ERROR) * rows < self.k:
            self.report(place, f"its share stands for {share * rows:.3g} records")

    def know_fields(self, place, fields, known):
        for field in sorted(set(fields) - set(known.split())):
            self.report(place, f"unknown field {field!r}")

    def check_summary(self):
        content, method = self.content, self.content["method"]
        self.know_fields("summary", content, SUMMARY_FIELDS)
        if method not in DEPENDENCE_FIELDS or content["format_version"] not in (1, 2, 3):
            self.report("summary", "unknown method or format version")
            return
        if not self.k <= content["rows"] <= len(self.table):
            self.report("rows", f"{content['rows']} are published, of {len(self.table)}")
        for withheld in content["withheld"]:
            self.know_fields("withheld", withheld, "name reason")
        for published in content["columns"]:
            name, kind = published["name"], published["kind"]
            if name not in self.table or kind not in KIND_FIELDS:
                self.report(name, "unknown column or kind")
                return
            reader = Labels if kind in ("label", "boolean") else Numbers
            self.columns[name] = reader(self.table[name], published)
        for name, column in self.columns.items():
            self.check_column(name, column)
        for order in content.get("orders", ()):
            self.check_order(order)
        dependence = content["dependence"]
        self.know_fields("dependence", dependence, DEPENDENCE_FIELDS[method])
        if method == "trees":
            for tree in dependence["trees"]:
                self.check_tree(tree)
        elif method == "gaussian":
            self.check_correlations(np.array(dependence["correlation"]))
        elif method == "vine":
            self.check_vine(dependence)
        elif method == "pca":
            self.check_components(dependence["components"])

    def check_column(self, name, column):
        trees = self.content["method"] == "trees"
        rows = self.check_gaps(name, column)
        if isinstance(column, Labels):
            margin = "labels" if trees else "labels shares"
            self.check_labels(name, column, rows)
        else:
            margin = "bins" if trees else "quantiles"
            self.check_precision(name, column)
            self.check_pattern(name, column)
            self.check_calendar(name, column)
            self.check_ranges(name, column, rows)
        known = f"name kind missing {margin} {KIND_FIELDS[column.published['kind']]}"
        self.know_fields(name, column.published, known)

    def check_gaps(self, name, column):
        """Checks `missing`, and returns the most rows that the column's shares can be of."""
        missing, rows = column.published.get("missing"), self.content["rows"]
        if missing is True:
            self.need_k(f"{name}, gaps", column.gaps)
        if not isinstance(missing, dict):
            return rows
        self.know_fields(f"{name}, missing", missing, "share where is")
        for value, records in self.gap_rule(column):
            self.need_k(f"{name}, gaps where {missing['where']} is {value}", records & column.gaps)
        free = self.free_of_rule(column)
        # Fewer than k of the rule's gaps may have been counted as values.
        rows -= max(np.count_nonzero(column.gaps & ~free) - (self.k - 1), 0)
        if "share" not in missing:
            return rows
        self.need_k(f"{name}, share of gaps", free & column.gaps)
        self.need_k(f"{name}, share of values", free & ~column.gaps)
        self.need_share(f"{name}, share of gaps", missing["share"], rows)
        self.need_share(f"{name}, share of values", 1 - missing["share"], rows)
        return rows * (1 - missing["share"] + SHARE_ERROR)

    def gap_rule(self, column):
        """Each value that the column's rule for gaps names, and the records that have it."""
        missing = column.published["missing"]
        for value in missing.get("is", ()):
            other = self.columns[missing["where"]]
            yield value, other.gaps if value is None else other.has(value)

    def free_of_rule(self, column):
        free = np.ones(len(self.table), bool)
        for _, records in self.gap_rule(column):
            free &= ~records
        return free

    def check_labels(self, name, column, rows):
        for level, label in enumerate(column.listed):
            self.need_k(f"{name}, label {label}", column.levels_before_joining == level)
        if "shares" in column.published:
            for label, share in zip(column.listed, column.published["shares"], strict=True):
                self.need_share(f"{name}, label {label}", share, rows)

    def check_precision(self, name, column):
        values = column.raw[~column.gaps]
        if decimals := column.published.get("decimals"):
            needs_all = ~np.isclose(np.round(values, decimals - 1), values, rtol=1e-15, atol=0)
            self.need_k(f"{name}, decimals", needs_all)
        if "step" in column.published:
            multiples = (column.rounded(values) - column.offset) / column.step
            on_step = np.isclose(multiples, np.round(multiples), rtol=1e-14, atol=1e-9)
            self.need_k(f"{name}, step", on_step)
            self.need_few(f"{name}, step", ~on_step)
        elif "offset" in column.published:
            self.report(name, "an offset without a step")

    def check_pattern(self, name, column):
        if column.published.get("as_text", "").startswith("%-"):
            unpadded = self.table[name].astype(str).str.match(r"\s*\d:", na=False)
            self.need_k(f"{name}, hours without a leading zero", unpadded)

    def check_calendar(self, name, column):
        calendar = column.published.get("calendar", {})
        self.know_fields(f"{name}, calendar", calendar, " ".join(CALENDAR_PARTS))
        for part, has in CALENDAR_PARTS.items():
            for value in calendar.get(part, ()):
                times = column.local_times(column.raw[~column.gaps])
                self.need_k(f"{name}, {part} {value}", has(times, value))

    def check_ranges(self, name, column, rows):
        if "bins" in column.published:
            for level, ends in enumerate(column.bins):
                self.need_k(f"{name}, bin {ends}", column.levels == level)
            return
        shares, ranges = cells_of(column.published["quantiles"])
        for share, ends, records in zip(shares, ranges, column.held_by(ranges).T, strict=True):
            place = f"{name}, value {ends[0]}" if ends[0] == ends[1] else f"{name}, cell {ends}"
            self.need_k(place, records)
            self.need_share(place, share, rows)
        # A knot with no share on either side would publish a value that no cell accounts for.
        for _, value in column.published["quantiles"]:
            if not any(value in ends for ends in ranges):
                self.report(f"{name}, value {value}", "has no share")

    def check_order(self, order):
        place = f"order {order['lower']} <= {order['upper']}"
        self.know_fields(place, order, "lower upper ties")
        lower, upper = (self.columns[order[end]] for end in ("lower", "upper"))
        difference = upper.raw * upper.unit - lower.raw * lower.unit
        self.need_k(place, ~np.isnan(difference))
        self.need_few(place, difference < 0)
        if order["ties"]:
            self.need_k(f"{place}, ties", difference == 0)

    def variables(self):
        """The name of each variable of a copula, and the records that have it."""
        variables = [(name, ~column.gaps) for name, column in self.columns.items()]
        for name, column in self.columns.items():
            if "share" in column.published.get("missing", {}):
                variables.append((f"gaps of {name}", self.free_of_rule(column)))
        return variables

    def check_pairs(self, pairs):
        variables = self.variables()
        for i, j in pairs:
            (first, has_first), (second, has_second) = variables[i], variables[j]
            self.need_k(f"dependence of {first} and {second}", has_first & has_second)

    def check_correlations(self, matrix):
        # Repairing a matrix that is not positive definite leaves it singular, and moves its zeros.
        if np.linalg.eigvalsh(matrix).min() > 1e-4:
            self.check_pairs(np.argwhere(np.triu(matrix, 1)))

    def check_vine(self, vine):
        for pair in vine["pairs"]:
            self.know_fields("vine pair", pair, "family rotation parameter dof")
        # Later pairs are conditional, and the file does not tell which records they rest on.
        order = vine["order"]
        centres = order[:-1] if vine["structure"] == "d" else order[:1] * (len(order) - 1)
        first_tree = zip(centres, order[1:], vine["pairs"], strict=False)
        self.check_pairs((i, j) for i, j, pair in first_tree if pair["family"] != "independence")

    def check_components(self, components):
        for number, quantiles in enumerate(components):
            for share, ends in zip(*cells_of(quantiles), strict=True):
                self.need_share(f"component {number}, cell {ends}", share, len(self.table))

    def levels_of(self, subject):
        """Each record's level in the column, or the gaps, that a tree or a question names."""
        if "column" in subject:
            return self.columns[subject["column"]].levels
        column = self.columns[subject["gap"]]
        return np.where(column.gaps, 1 if "missing" in column.published else NO_LEVEL, 0)

    def check_tree(self, tree):
        subject = "column" if "column" in tree else "gap"
        name = f"tree of {subject} {tree[subject]}"
        self.know_fields(name, tree, f"{subject} nodes pooled ranged")
        levels = self.levels_of(tree)
        leaves = self.check_questions(name, tree["nodes"], levels)
        uncounted = levels != GAP
        for _, leaf, records in leaves:
            uncounted &= ~(records & np.isin(levels, counted_levels(leaf)))
        # Records too few even for a pool may swell the count of another value, but not support it.
        strays = uncounted & ~np.isin(levels, [level for level, *_ in tree.get("pooled", ())])
        for place, leaf, records in leaves:
            # So may a leaf's records that lie outside all its pools.
            pools = [
                (first <= levels) & (levels <= last) for first, last, *_ in leaf.get("pools", ())
            ]
            strays |= records & uncounted & ~np.any(pools, axis=0)
            self.check_leaf(place, leaf, levels[records], strays[records])
        for level, *count in tree.get("pooled", ()):
            pooled = uncounted & (levels == level)
            self.check_count(f"{name}, pooled {level}", count, pooled, strays)

    def check_questions(self, name, nodes, levels):
        """Sends the records down a tree, and returns each leaf with its place and its records."""
        leaves = []
        # Nodes are listed depth first, so the next one belongs to the last records put here.
        waiting = [levels != GAP]
        for number, node in enumerate(nodes):
            place = f"{name}, node {number}"
            if not waiting:
                self.report(place, "lies under no question")
                break
            records = waiting.pop()
            if "column" in node or "gap" in node:
                yes, no = self.check_question(place, node, records & (levels >= 0))
                waiting += [records & no, records & yes]
            else:
                leaves.append((place, node, records))
        return leaves

    def check_question(self, place, node, records):
        """Checks a question put to these records, and returns every record's yes and no."""
        subject = "column" if "column" in node else "gap"
        self.know_fields(place, node, f"{subject} {'in' if 'in' in node else 'below'} never")
        levels = self.levels_of(node)
        if "in" in node:
            named = [GAP if level is None else level for level in node["in"]]
            for written, level in zip(node["in"], named, strict=True):
                self.need_k(f"{place}, {node[subject]} in {written}", records & (levels == level))
            yes = np.isin(levels, named)
        else:
            yes = (levels >= 0) & (levels < node["below"])
        no = ~yes & (levels != NO_LEVEL)
        self.need_k(f"{place}, yes", records & yes)
        self.need_k(f"{place}, no", records & no)
        return yes, no

    def check_leaf(self, place, leaf, levels, strays):
        self.know_fields(place, leaf, "counts pools never")
        pools = leaf.get("pools", ())
        uncounted = ~np.isin(levels, counted_levels(leaf))
        ranges = [uncounted & (first <= levels) & (levels <= last) for first, last, *_ in pools]
        for level, *count in leaf.get("counts", ()):
            self.check_count(f"{place}, count {level}", count, levels == level, strays)
        for (first, last, *count), pooled in zip(pools, ranges, strict=True):
            self.check_count(f"{place}, pool {first} to {last}", count, pooled, strays)

    def check_count(self, place, numbers, records, strays):
        count, most = numbers[0], np.count_nonzero(records | strays)
        if len(numbers) > 1 + self.weighted:
            self.report(place, "unknown number after the count")
        self.need_k(place, records)
        if count < self.k or count % self.k:
            self.report(place, f"{count} is not a positive multiple of {self.k}")
        if count >= most + self.k:
            self.report(place, f"{count} are published, of at most {most}")


def counted_levels(leaf):
    return [level for level, *_ in leaf.get("counts", ())]


def cells_of(quantiles):
    """The share and the two ends of each cell. A point mass is a cell whose ends are equal."""
    cells = [(q - p, [a, b]) for (p, a), (q, b) in itertools.pairwise(quantiles) if q != p]
    return [share for share, _ in cells], [ends for _, ends in cells]
