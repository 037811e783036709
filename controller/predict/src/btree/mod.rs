//! What the B-trees of all formats share.
//!
//! | Module | Job |
//! |---|---|
//! | [`cursor`] | Works out a scan's reads in order, while many of the pages that they follow from load at once |
//! | [`lookups`] | Takes a scan's rows along links to other trees. A format says how its pages are searched |
//! | [`nodes`] | Remembers the trees' upper pages |
//! | [`trail`] | Keeps a reader's latest pages in each tree |
//! | [`bounds`] | Tells whether some rows' keys explain those pages |
//! | [`learn`] | Finds the links of a join from that |

mod bounds;
mod cursor;
mod learn;
mod lookups;
mod nodes;
mod trail;

pub(crate) use bounds::{Bounds, Fit, fit, fit_among};
pub(crate) use cursor::{Cursor, Step, Unfold};
pub(crate) use learn::{Inner, Outer, Start, propose_links};
pub(crate) use lookups::{Format, Lookups, Next};
pub(crate) use nodes::{MAX_NODE_BYTES, Nodes, TreeNode};
pub(crate) use trail::{Attempts, Trail, Visit};
