// Where a surface on a grid reaches a height, by marching squares.

import { pathThrough } from "./plot.js";

/**
 * The SVG paths of the `region` at or above a height, and of the `line` around it.
 * `surface[row][column]` stands at the pixels `xs[column]` and `ys[row]`.
 */
export function levelSet(xs, ys, surface, height) {
  const [region, line] = [[], []];
  for (let row = 0; row + 1 < ys.length; row++) {
    const [near, far] = [ys[row], ys[row + 1]];
    let start = null; // of a row of cells that lie wholly above, and make one rectangle
    for (let column = 0; column < xs.length; column++) {
      const corners = column + 1 < xs.length ? cellCorners(xs, ys, surface, row, column) : [];
      const count = corners.filter((corner) => corner[2] >= height).length;
      if (count === 4) {
        start ??= xs[column];
        continue;
      }
      if (start !== null)
        region.push(
          pathThrough([
            [start, near],
            [xs[column], near],
            [xs[column], far],
            [start, far],
          ]),
        );
      start = null;
      if (count === 0) continue;
      const outline = partAbove(corners, height);
      region.push(pathThrough(outline));
      outline.forEach((point, k) => {
        const next = outline[(k + 1) % outline.length];
        if (point.crossing && next.crossing) line.push(pathThrough([point, next]));
      });
    }
  }
  return { region: region.map((outline) => `${outline}Z`).join(""), line: line.join("") };
}

function cellCorners(xs, ys, surface, row, column) {
  const corner = (i, j) => [xs[j], ys[i], surface[i][j]];
  return [corner(row, column), corner(row, column + 1), corner(row + 1, column + 1), corner(row + 1, column)];
}

/** The outline of the part of a cell that reaches the height. Points between two corners are marked as `crossing`. */
function partAbove(corners, height) {
  return corners.flatMap(([x, y, value], k) => {
    const [nextX, nextY, nextValue] = corners[(k + 1) % 4];
    const points = value >= height ? [[x, y]] : [];
    if (value >= height !== nextValue >= height) {
      const share = (height - value) / (nextValue - value) || 0;
      points.push(Object.assign([x + share * (nextX - x), y + share * (nextY - y)], { crossing: true }));
    }
    return points;
  });
}
