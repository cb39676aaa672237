//! Shows the steps of `pack` and `import` on a terminal.

use std::cell::RefCell;

use indicatif::{HumanBytes, ProgressBar};

use super::output::Output;
use super::progress;
use crate::publish::{OnProgress, Progress};
use crate::text::Escaped;

/// The step that is on the screen.
struct Shown {
    step: String,
    bar: ProgressBar,
}

impl Drop for Shown {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

pub fn with_progress<T>(out: &Output, work: impl FnOnce(OnProgress) -> T) -> T {
    let shown = RefCell::new(None);
    work(&|progress| {
        if !out.quiet {
            show(&mut shown.borrow_mut(), progress);
        }
    })
}

/// A step has a spinner until its total is known, and then a bar.
fn show(shown: &mut Option<Shown>, progress: Progress) {
    let (step, done, total) = match progress {
        Progress::Bytes { step, done, total } => (step, done, total),
        Progress::Started(step) => (step, 0, None),
        Progress::Finished => return *shown = None,
    };
    shown.take_if(|old| old.step != step || old.bar.length() != total);
    let Shown { bar, .. } = shown.get_or_insert_with(|| Shown {
        step: step.to_owned(),
        bar: progress::bar(&Escaped(step).to_string(), total.map(|total| (done, total))),
    });
    match total {
        Some(_) => bar.set_position(done),
        None if done > 0 => bar.set_message(format!("{}: {}", Escaped(step), HumanBytes(done))),
        None => {}
    }
}
