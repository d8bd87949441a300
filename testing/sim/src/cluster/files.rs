//! What scenarios can see of a member's files.
