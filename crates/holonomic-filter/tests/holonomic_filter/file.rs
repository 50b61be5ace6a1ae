use holonomic_filter::{CompiledModel, FileError, HolonomicFilter, Route};
use state_space::Filter;

use crate::support::*;

fn read(model: [&str; 3], bytes: &[u8]) -> Result<CompiledModel, FileError> {
    CompiledModel::read(&symbolic(&scalar(model)), bytes)
}

fn text() -> String {
    filter(&scalar(PAPER), Route::Fast).compiled().to_text()
}

#[test]
fn a_saved_filter_gives_the_same_numbers() {
    let file = scalar(PAPER);
    let series = simulate(&file, 6, |row, _| row == 3);
    for route in [Route::Fast, Route::General] {
        let mut original = filter(&file, route);
        let text = original.compiled().to_text();
        let restored = read(PAPER, text.replace('\n', "\r\n").as_bytes()).unwrap();
        assert_eq!(restored.to_text(), text);
        assert_eq!(
            HolonomicFilter::from_compiled(restored).run(&series),
            original.run(&series)
        );
    }
}

#[test]
fn any_changed_byte_or_cut_is_refused() {
    let (model, text) = (symbolic(&scalar(PAPER)), text());
    let bytes = text.trim_end().as_bytes();
    for at in (0..bytes.len()).filter(|at| *at < 100 || at % 7 == 0) {
        let mut changed = bytes.to_vec();
        changed[at] ^= 1;
        assert!(
            CompiledModel::read(&model, &changed[..]).is_err(),
            "byte {at}"
        );
        assert!(
            CompiledModel::read(&model, &bytes[..at]).is_err(),
            "{at} bytes"
        );
    }
}

#[test]
fn a_refusal_says_what_is_wrong() {
    let text = text();
    let later = text.replacen("hgm 1", "hgm 2", 1);
    assert!(matches!(
        read(PAPER, later.as_bytes()),
        Err(FileError::UnknownVersion(2))
    ));
    assert!(matches!(
        read(PAPER, b"[initial]\n"),
        Err(FileError::NotCompiled)
    ));
    for other in [
        ["normal(0, 2)", PAPER[1], PAPER[2]],
        [PAPER[0], "normal(4*x/(1 + x^2) + cos(0.7*k), 1)", PAPER[2]],
        [PAPER[0], PAPER[1], "normal(x, 3.0000000001)"],
        [PAPER[0], PAPER[1], "cauchy(x, 3)"],
    ] {
        assert!(
            matches!(
                read(other, text.as_bytes()),
                Err(FileError::OtherModel { .. })
            ),
            "{other:?}"
        );
    }
}
