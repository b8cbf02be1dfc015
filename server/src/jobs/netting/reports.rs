use super::*;
pub(super) fn write(_: &Plan, _: &Netted, _: &Files) -> Result<Vec<Output>> {
    Ok(Vec::new())
}
