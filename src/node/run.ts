/** What concerns the process around a node, and so means nothing to the simulator. */
export interface ProcessSettings {
  certs: string | undefined;
  httpPort: number | undefined;
  respPort: number | undefined;
  logLevel: string;
}
