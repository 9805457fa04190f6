// The series as the portal has it, and this browser's changes to it, which outlive a reload.

import { api } from "/static/js/api.js";
import { NonlinearWarp } from "./nonlinear-warp.js";
import { Plane, vectorsOf } from "./plane.js";
import { length } from "./vectors.js";

const MOST_STEPS = 60;
const EDGE_VOXELS = [2, 4096];

const storedPose = ({ anchoring, markers }) => ({ anchoring, markers });
const stamp = (section) => (section.status === "verified" ? section.version : 0);

/**
 * A pose is { anchoring, markers }. A section's history is { steps, at, base }: poses, among which
 * null stands for whatever the portal has, and the stamp of the anchor that was being changed.
 * Events: "series" (from the portal), "section" (another is shown) and "pose".
 */
export class Workspace extends EventTarget {
  #dragged = null;

  constructor(series) {
    super();
    this.series = series;
    // With the name, since another catalogue may one day be served at this address.
    this.key = `teravox anchoring 1 ${series.id} ${series.name}`;
    this.id = series.sections[0].id;
  }

  get section() {
    return this.series.sections.find(({ id }) => id === this.id) ?? this.series.sections[0];
  }

  #history(section = this.section) {
    return JSON.parse(localStorage.getItem(`${this.key} ${section.id}`)) ?? { steps: [null], at: 0, base: 0 };
  }

  #remember(history, section = this.section) {
    localStorage.setItem(`${this.key} ${section.id}`, JSON.stringify(history));
    this.#tell("pose");
  }

  #tell(...kinds) {
    for (const kind of kinds) this.dispatchEvent(new Event(kind));
  }

  #draft(section = this.section) {
    const { steps, at } = this.#history(section);
    return steps[at];
  }

  get pose() {
    return this.#dragged ?? this.#draft() ?? storedPose(this.section);
  }

  get plane() {
    return Plane.of(this.series, this.pose.anchoring);
  }

  get warp() {
    return new NonlinearWarp(this.pose.markers, this.section.size);
  }

  /** `changed`, `verified`, `automatic` or `propagated`. */
  stateOf(section) {
    return this.#draft(section) ? "changed" : section.status;
  }

  show(id) {
    this.settle();
    this.id = id;
    this.#tell("section", "pose");
  }

  /** Show a change that is still under way. One that would leave no sensible plane is ignored. */
  drag(changes) {
    const pose = { ...this.pose, ...changes };
    const edges = vectorsOf(pose.anchoring).slice(1).map(length);
    if (!pose.anchoring.every(Number.isFinite) || edges.some((n) => n < EDGE_VOXELS[0] || n > EDGE_VOXELS[1])) return;
    this.#dragged = pose;
    this.#tell("pose");
  }

  /** Make the change under way one step of the history. */
  settle() {
    const pose = this.#dragged;
    this.#dragged = null;
    if (pose) this.#remember(this.#stepped(this.#history(), pose));
  }

  change(changes) {
    this.drag(changes);
    this.settle();
  }

  #stepped({ steps, at, base }, pose) {
    const kept = [...steps.slice(0, at + 1), pose].slice(-MOST_STEPS);
    return { steps: kept, at: kept.length - 1, base: steps[at] ? base : stamp(this.section) };
  }

  canStep(by) {
    const { steps, at } = this.#history();
    return at + by in steps;
  }

  /** Undo (-1) or redo (1). Undoing a Store or a Clear brings the pose back, not yet stored. */
  step(by) {
    const history = this.#history();
    if (this.canStep(by)) this.#remember({ ...history, at: history.at + by });
  }

  async store() {
    const { section, pose } = this;
    if (this.#draft() && this.#history().base !== stamp(section)) {
      this.#remember({ ...this.#history(), base: stamp(section) });
      throw new Error("Someone else stored this section while you changed it. Store again to replace their anchor.");
    }
    const before = this.#history();
    await this.#send(section, { anchor: pose.anchoring, markers: pose.markers });
    this.#afterSending(section, before, (steps, at) => steps.with(at, null));
  }

  async clear() {
    const { section } = this;
    const before = this.#history();
    if (section.status !== "verified") return this.#remember(this.#stepped(before, null));
    await this.#send(section, { anchor: null });
    this.#afterSending(section, before, (steps) => [...steps, null]);
  }

  async renumber(number) {
    const { section } = this;
    const before = this.#history();
    const anchor = section.status === "verified" ? section.anchoring : null;
    await this.#send(section, { anchor, markers: anchor ? section.markers : [], number });
    if (before.base === stamp(section)) this.#remember({ ...this.#history(section), base: stamp(this.#now(section)) }, section);
  }

  #now(section) {
    return this.series.sections.find(({ id }) => id === section.id);
  }

  #afterSending(section, before, ending) {
    const history = { ...this.#history(section), base: stamp(this.#now(section)) };
    // What was changed while the request was under way stays a change.
    if (JSON.stringify([history.steps, history.at]) === JSON.stringify([before.steps, before.at])) {
      const past = before.steps.slice(0, before.at + 1).map((step) => step ?? storedPose(section));
      history.steps = ending(past, before.at);
      history.at = history.steps.length - 1;
    }
    this.#remember(history, section);
  }

  async #send(section, edit) {
    try {
      await this.request("PUT", `/api/sections/${section.id}`, { version: section.version, number: section.number, ...edit });
    } catch (error) {
      if (error.status === 409) {
        await this.request("GET", `/api/series/${this.series.id}`);
        this.#remember({ ...this.#history(section), base: stamp(this.#now(section)) }, section);
      }
      throw error;
    }
  }

  /** Any call that answers with the series. */
  async request(method, address, body) {
    this.series = await api(method, address, body);
    this.#tell("series", "pose");
  }
}
