//! No bytes make the reader panic, and what it accepts can be evaluated.

use std::sync::LazyLock;

use model_file::ModelFile;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use state_space::{Evaluator, Model, Row, Stage, States};

use crate::{manual, seeded};

static EXAMPLES: LazyLock<Vec<String>> = LazyLock::new(manual::examples);

const PIECES: &[&str] = &[
    "", "\"", "'", "\"\"\"", "\\", "\\u00e9", "\n", "\r", "\t", "[", "]", "[]", "{", "}", "(", ")",
    ",", "=", ".", "#", "-", "^", "/0", "*0", "^1e9", "1e308", "1e-320", "x", "k", "pi", "é", "界",
    "\u{301}", "\u{feff}", "“", "inf", "sqrt(",
];

fn read_and_use(bytes: &[u8]) {
    let model = match ModelFile::from_bytes("model.toml", bytes) {
        Ok(model) => model,
        Err(error) => return assert!(error.to_string().contains("model.toml")),
    };
    let layout = model.layout();
    let (states, inputs) = (
        vec![0.5; 3 * layout.states().len()],
        vec![1.0; layout.inputs().len()],
    );
    let (mut evaluator, row) = (Evaluator::default(), Row::new(1, &[]).with_inputs(&inputs));
    for stage in Stage::ALL {
        evaluator.prepare(&model, stage, &row);
        for (id, entry) in layout.entries_with_ids(stage) {
            let states = if stage == Stage::Initial {
                States::none()
            } else {
                States::new(&states, 3)
            };
            assert_eq!(
                evaluator.arguments(&model, id, &row, states).count(),
                model.formulas(id).len()
            );
            assert_eq!(
                evaluator.switches(&model, id, &row, states).count(),
                entry.switch_count()
            );
            assert!(model.annotate(id, "here").contains("model.toml"));
        }
    }
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn arbitrary_bytes(bytes: Vec<u8>) {
        read_and_use(&bytes);
    }

    #[test]
    fn edited_models(
        example: Index,
        edits in prop::collection::vec((any::<Index>(), 0..4_usize, select(PIECES)), 1..4),
        stray in prop::option::weighted(0.1, any::<(Index, u8)>()),
    ) {
        let mut bytes = example.get(&EXAMPLES).clone().into_bytes();
        for (place, removed, piece) in edits {
            let start = place.index(bytes.len() - removed);
            bytes.splice(start..start + removed, piece.bytes());
        }
        if let Some((place, byte)) = stray {
            *place.get_mut(&mut bytes) = byte;
        }
        read_and_use(&bytes);
    }
}
