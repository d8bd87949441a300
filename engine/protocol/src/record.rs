//! The `record!` macro, for structs that are encoded by position and can still gain fields in later releases.

/// Defines a struct that is encoded as an array, and that stays compatible with older and later releases.
///
/// A release may add a field at the end, with a default: `field: Type = value`. Trailing fields that hold their
/// defaults are not written, so a struct that uses no new field has the same encoding as in older releases.
///
/// A reader skips the trailing fields that it does not know. If the definition ends in `..name`, the reader instead
/// keeps them in a field of that name, of type [`Unknown`](crate::Unknown), and writes them out again.
#[macro_export]
macro_rules! record {
    ($(#[$meta:meta])* $visibility:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_visibility:vis $field:ident: $type:ty $(= $default:expr)?,)*
        $(..$unknown:ident)?
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        $visibility struct $name {
            $($(#[$field_meta])* $field_visibility $field: $type,)*
            $(pub $unknown: $crate::Unknown,)?
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                use serde::ser::SerializeTuple;

                let needed = [$(true $(&& { let default: $type = $default; self.$field != default })?,)*];
                let length = match 0 $(+ self.$unknown.count())? {
                    0 => needed.iter().rposition(|&needed| needed).map_or(0, |last| last + 1),
                    unknown => needed.len() + unknown,
                };
                let (mut fields, mut slots) = (serializer.serialize_tuple(length)?, 0..length);
                $(if slots.next().is_some() {
                    fields.serialize_element(&self.$field)?;
                })*
                $(self.$unknown.write_to(&mut fields)?;)?
                fields.end()
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                struct Fields;

                impl<'de> serde::de::Visitor<'de> for Fields {
                    type Value = $name;

                    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        formatter.write_str(stringify!($name))
                    }

                    fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut fields: A) -> Result<$name, A::Error> {
                        let value = $name {
                            $($field: fields.next_element::<$type>()?$(.or_else(|| Some($default)))?
                                .ok_or_else(|| serde::de::Error::missing_field(stringify!($field)))?,)*
                            $($unknown: $crate::Unknown::read_from(&mut fields)?,)?
                        };
                        while fields.next_element::<serde::de::IgnoredAny>()?.is_some() {}
                        Ok(value)
                    }
                }

                deserializer.deserialize_seq(Fields)
            }
        }
    };
}

#[cfg(test)]
mod tests {
    record! {
        struct Old {
            first: u8,
        }
    }

    record! {
        struct New {
            first: u8,
            second: String = "default".into(),
        }
    }

    #[test]
    fn an_added_field_is_safe_in_both_directions() {
        let old = rmp_serde::to_vec(&Old { first: 1 }).unwrap();
        let new = rmp_serde::to_vec(&New { first: 2, second: "more".into() }).unwrap();
        assert_eq!(rmp_serde::from_slice::<New>(&old).unwrap(), New { first: 1, second: "default".into() });
        assert_eq!(rmp_serde::from_slice::<Old>(&new).unwrap(), Old { first: 2 });
    }

    #[test]
    fn a_field_at_its_default_is_not_written() {
        let new = rmp_serde::to_vec(&New { first: 1, second: "default".into() }).unwrap();
        assert_eq!(new, rmp_serde::to_vec(&Old { first: 1 }).unwrap());
    }

    #[test]
    fn a_missing_field_without_a_default_is_named() {
        let error = rmp_serde::from_slice::<Old>(&[0x90]).unwrap_err();
        assert!(error.to_string().contains("first"), "{error}");
    }
}
