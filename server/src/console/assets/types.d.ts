// The documents that ../data.rs writes. Times are Unix milliseconds, and latencies are seconds.

interface Overview {
  cluster: string;
  node: number;
  version: string;
  now: number;
  healthy: boolean;
  remarks: string[];
  ranges: number;
  underReplicated: number;
  unavailable: number;
  nodes: ClusterNode[];
  moves: number;
  transferCount: number;
  transfers: Transfer[];
  period: number;
  history: Moment[];
  events: ClusterEvent[];
}

interface ClusterNode {
  id: number;
  address: string;
  zone: string;
  state: string;
  disk: string;
  replicas: number;
  leaders: number;
  bytes: number;
}

interface Transfer {
  range: number;
  from: number;
  to: number;
  state: string;
  why: string;
  sent: number;
  total: number;
  rate: number;
}

interface Moment {
  at: number;
  reads: Figures;
  writes: Figures;
}

interface Figures {
  rate: number;
  failed: number;
  p50: number | null;
  p99: number | null;
}

interface ClusterEvent {
  at: number;
  node: number;
  kind: string;
  what: string;
  why: string;
  isTrouble: boolean;
}

interface KeyRange {
  id: number;
  table: string;
  start: string;
  end: string;
  /** Zero for none. */
  leader: number;
  voters: number[];
  learners: number[];
  bytes: number;
  state: "ok" | "under-replicated" | "unavailable";
}
