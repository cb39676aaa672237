//! Scalar values, and their two forms as text.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scalar<'a> {
    Text(&'a [u8]),
    /// A sign and 64 bits of magnitude.
    Int(i128),
    Float(f64),
    Bool(bool),
    Null,
}

impl<'a> Scalar<'a> {
    /// The value without loss: a float has the fewest digits that read back the same.
    pub fn as_text(self) -> Cow<'a, [u8]> {
        let text = match self {
            Self::Text(text) => return text.into(),
            Self::Int(number) => number.to_string(),
            Self::Float(f64::INFINITY) => "Inf".into(),
            Self::Float(f64::NEG_INFINITY) => "-Inf".into(),
            Self::Float(number) => format!("{number:?}").trim_end_matches(".0").into(),
            Self::Bool(value) => value.to_string(),
            Self::Null => "null".into(),
        };
        text.into_bytes().into()
    }

    /// The value as Perl prints it, which is what a dictionary is sorted and searched by.
    pub fn as_key(self) -> Cow<'a, [u8]> {
        match self {
            Self::Float(0.0) => b"0".into(),
            Self::Float(number) if number.is_finite() => fifteen_digits(number).into_bytes().into(),
            Self::Bool(true) => b"1".into(),
            Self::Bool(false) | Self::Null => b"".into(),
            _ => self.as_text(),
        }
    }
}

/// C's `%.15g`.
fn fifteen_digits(number: f64) -> String {
    let without_zeros = |digits: &str| match digits.contains('.') {
        true => digits
            .trim_end_matches('0')
            .trim_end_matches('.')
            .to_owned(),
        false => digits.to_owned(),
    };
    let scientific = format!("{number:.14e}");
    let (digits, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    match exponent.parse::<i32>().unwrap_or_default() {
        exponent @ -4..15 => without_zeros(&format!("{number:.*}", (14 - exponent) as usize)),
        exponent => format!("{}e{exponent:+03}", without_zeros(digits)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_float_value_is_exact_and_a_float_key_is_printed_as_perl_does() {
        for (number, text, key) in [
            (7.0, "7", "7"),
            (100.0, "100", "100"),
            (-0.0, "-0", "0"),
            (0.0001, "0.0001", "0.0001"),
            (1e-7, "1e-7", "1e-07"),
            (1e15, "1000000000000000", "1e+15"),
            (1e100, "1e100", "1e+100"),
            (0.1 + 0.2, "0.30000000000000004", "0.3"),
            (123456789012340.0, "123456789012340", "123456789012340"),
            (f64::NEG_INFINITY, "-Inf", "-Inf"),
            (f64::NAN, "NaN", "NaN"),
        ] {
            assert_eq!(Scalar::Float(number).as_text(), text.as_bytes());
            assert_eq!(Scalar::Float(number).as_key(), key.as_bytes());
        }
    }
}
