// The guard of a command runs this program when `testclient` has been killed. Its arguments name the command's processes.
import { ProcessTree } from './process-tree.js';

const [id, leader] = process.argv.slice(2);
new ProcessTree(Number(leader) || undefined, id!).kill();
