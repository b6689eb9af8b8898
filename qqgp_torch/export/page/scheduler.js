// Drawing in slices, so that a large model leaves the sliders free to move. A change abandons the work in hand.

const FIRST_SLICE = 120; // milliseconds
const LATER_SLICE = 20;

/** What a drawing yields once everything is on the page, and only refinement remains. */
export const DRAWN = Symbol("drawn");

/** A function that starts the generator `drawing` anew at the next frame. The page is busy until that has ended. */
export function restarting(drawing) {
  let [task, requested] = [null, false];
  const work = (own, milliseconds) => {
    const deadline = performance.now() + milliseconds;
    while (own === task) {
      const { done, value } = own.next();
      if (done) return document.body.setAttribute("aria-busy", "false");
      if (value === DRAWN || performance.now() > deadline) return setTimeout(work, 0, own, LATER_SLICE);
    }
  };
  return () => {
    task = null;
    document.body.setAttribute("aria-busy", "true");
    if (requested) return;
    requested = true;
    requestAnimationFrame(() => {
      requested = false;
      task = drawing();
      work(task, FIRST_SLICE);
    });
  };
}
